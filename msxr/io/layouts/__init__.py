"""From a rectangle of cells, whatever its layout, to a table.

Read `source` first, then `assemble`, where every layout ends.
"""
