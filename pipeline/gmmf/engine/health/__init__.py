"""The warnings about a trajectory whose estimates should not be trusted."""
