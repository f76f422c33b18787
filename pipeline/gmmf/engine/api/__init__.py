"""The public functions that filter, smooth, simulate and reduce in memory."""
