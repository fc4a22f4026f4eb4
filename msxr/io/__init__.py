"""Files: the readers, the writers and the netCDF archive.

Read `read` first. A file goes through `forms` to a rectangle of cells, and through `layouts` to
the builders.
"""
