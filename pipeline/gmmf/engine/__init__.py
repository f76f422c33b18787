"""From rows to results: the kernels' arrays, and blocks of trajectories on threads or on a cluster."""
