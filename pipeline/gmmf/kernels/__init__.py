"""The compiled filter: arrays in, arrays out.

`layout` declares what passes in and out, and `loader` gives a kernel for some dimensions. Read the rest from
the top down: `filtering` is Algorithm 2 of the paper, `reduction` is Algorithm 1, and `qr` lies under both.
"""
