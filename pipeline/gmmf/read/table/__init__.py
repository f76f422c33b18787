"""Parsing delimited text, and turning tables of any format into trajectories in memory."""
