"""A model and its rows as the kernels' arguments, and the arrays that the kernels fill."""
