"""The measurement update under a likelihood that is not Gaussian, by quadrature. Start at `update`."""
