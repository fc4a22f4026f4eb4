"""From a file, whatever its form (text, workbook, data file), or a DataFrame, to cells.

Nothing here knows what the cells mean. Read `opening` first. `writing` goes the other way.
"""
