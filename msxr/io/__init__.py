"""Files: the readers, the writers and the netCDF archive.

Read `read` first. A file goes through `forms` to a rectangle of cells, and through `layouts` to
the builders; `hmd` reads the Human Mortality Database. `write` lays tables and results out for
other programs, and `archive` saves them whole. Both replace a file through `atomic`.
"""
