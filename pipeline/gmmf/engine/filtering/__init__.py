"""The forward and backward passes over some trajectories, on one thread."""
