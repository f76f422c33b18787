"""Reading trajectories from named arrays, by the CF conventions: NetCDF files, Zarr stores and Datasets."""
