"""Filtering and smoothing some tracks on one thread: the choice of kernel, checkpoints and faults."""
