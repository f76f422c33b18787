"""From files, DataFrames and Datasets to rows. `sources` is the way in."""
