"""Cutting trajectories into blocks, and running those on threads or on a cluster."""
