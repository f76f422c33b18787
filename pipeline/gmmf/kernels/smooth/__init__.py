"""The backward passes: the mixture smoother, and the sampler of paths. Start at `smoothing`."""
