"""Algorithm 2 of the paper. Start at `filtering`."""
