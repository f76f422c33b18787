"""Trajectories in NetCDF files and Datasets."""
