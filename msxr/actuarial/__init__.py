"""Annuities, insurances, premiums and reserves, for one life or several (Keyfitz and Rogers 1982).

Read `flows` first, which describes what a policy pays. The public functions are in `values`,
`policies`, `cash_flows`, `commutation` and `joint_lives`. A valuation takes these steps:

1. `portfolio` reduces many policies to their few distinct variants.
2. `legs` matches each cash flow to the table's states.
3. `contract` lays the flows and the interest over the table's ages, and hands them to the bridge.
4. `plan` receives each block of tables, checks the numbers, and calls `msxr.kernels.money`.

`rules` says when a result in money warns of an open age group or of the default timing.
"""
