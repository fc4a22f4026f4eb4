"""Annuities, insurances, premiums and reserves, for one life or several (Keyfitz and Rogers).

Read `flows` first, which describes what is paid; then `values`. `contract` fits flows to a table,
and `portfolio` reduces many policies to their distinct variants.
"""
