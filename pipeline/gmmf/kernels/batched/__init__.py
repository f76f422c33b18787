"""Kernels for linear models that run several tracks side by side, with one track in each SIMD lane.

The other kernels put one track's components in the lanes, which leaves lanes empty when a mixture is small.
Start at `kalman` for models of one component, and at `mixtures` for the rest.
"""
