"""Files: the readers, the writers and the netCDF archive."""
