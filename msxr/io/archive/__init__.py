"""The archive: saving tables and results whole in netCDF files, and loading them.

Read `save_load` first. `packing` turns an object into netCDF groups, and `coding` converts names,
attributes and values that netCDF cannot hold. `netcdf` reads and writes the groups, through
`handles` and under `locks`. `integrity` detects damaged files.
"""
