"""The netCDF archive of tables and results.

Read `save_load` first. An object goes through `packing` and `coding` to `netcdf`, which opens
files through `handles`; `integrity` seals and checks their bytes.
"""
