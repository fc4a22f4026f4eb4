"""Reading and writing files.

Read `read` first. It opens a file with `forms`, which finds the cells whether the file is text, a
workbook or a data file. `layouts` then works out what the columns mean, and calls the builders.
`hmd` reads the files of the Human Mortality Database.

`write` writes tables and results for other programs, and `archive` saves them whole as netCDF.
Both use `atomic`, so that a failed write never damages an existing file.
"""
