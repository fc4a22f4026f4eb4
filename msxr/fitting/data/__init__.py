"""Reading and checking individual data, before any formula is evaluated.

Read `rows` first. It records the state and age of every row, and why a row is left out. Three
modules fill that record, one for each layout of data:

- `transitions`, for evenly spaced waves or ready transitions;
- `histories`, for a panel with observations at any ages;
- `stays`, for register data with a row for each stay in a state.

`survey` reads the weights and the sampling design, and `sample` divides the rows into the groups
that get a fit each. `bias` warns of data that would give a biased fit.
"""
