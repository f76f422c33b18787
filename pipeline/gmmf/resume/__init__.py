"""Resuming: appending rows to an earlier result, from `gmmf run --resume` or from a served inbox."""
