"""Present values, premiums and reserves on arrays.

Read `schedule` first, then `valuation`.
"""
