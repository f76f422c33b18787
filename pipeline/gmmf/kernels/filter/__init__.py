"""The Gaussian mixture filter for one track at a time: Algorithm 2 of the paper.

`filtering` is the time loop, `recursion` is one row of it, and `updates` applies the model to a mixture.
Throughout, j indexes a component of the model's noise mixture, and c a component of the state's mixture.
"""
