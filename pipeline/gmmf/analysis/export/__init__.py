"""Exporting a result as a table or a map, for programs that do not read NetCDF."""
