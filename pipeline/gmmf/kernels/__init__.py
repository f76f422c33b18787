"""The compiled filter: arrays in, arrays out.

`structures` declares what passes in and out, `catalogue` lists the kernels, and `loader` calls them. Read the
rest from the top down: `filter` is Algorithm 2 of the paper, `reduce` is Algorithm 1, and `qr` is under both.
"""
