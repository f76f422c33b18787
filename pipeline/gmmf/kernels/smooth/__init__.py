"""The smoother. Start at `smoothing`."""
