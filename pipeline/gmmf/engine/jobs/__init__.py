"""A run from input files to a stored result, in one file or in parts."""
