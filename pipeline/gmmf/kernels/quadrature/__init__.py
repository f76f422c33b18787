"""The measurement update under a likelihood that is not Gaussian. Start at `update`."""
