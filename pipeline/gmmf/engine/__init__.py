"""From rows to results: the kernels' arrays, blocks of trajectories, and dask."""
