"""Tables of any kind, from cells to trajectories."""
