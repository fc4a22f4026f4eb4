"""From a rectangle of cells, whatever its layout, to a table.

Read `recognition` first, then `source`, and `assemble`, where every layout ends.
"""
