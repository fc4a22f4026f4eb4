"""Finding the cells in a file, whatever its form: text, a workbook or a statistical data file.

Read `opening` first. The result is a `Sheet`, whose columns have names, or a `Grid`, whose columns
have letters. What the columns mean is decided later, in `msxr.io.layouts`.
"""
