"""Present values, premiums and reserves on arrays.

Read `schedule` first, then `valuation`. `payments` values one interval, `spans` joins intervals,
and `episodes` adds waiting periods and limits.
"""
