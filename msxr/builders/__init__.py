"""From data in memory to a table. Files belong to `msxr.io`.

Read `transitions` first: its data go through `raw_table` to `closure`, which finishes the table.
"""
