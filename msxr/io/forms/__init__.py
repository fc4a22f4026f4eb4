"""From a file, whatever its form (text, workbook, Stata), to a rectangle of cells.

Nothing here knows what the cells mean. Read `opening` first.
"""
