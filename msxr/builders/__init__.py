"""From data in memory to a table. Files belong to `msxr.io`.

Read `transitions` first: its data go through `raw_table`, then a block at a time through `blocks`,
to `closure`, which finishes the table.
"""
