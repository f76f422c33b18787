"""Reading files, DataFrames and Datasets into rows. `sources.open_source` is the entry point."""
