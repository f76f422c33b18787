"""Mixture reduction by merging pairs of components (the paper's Algorithm 1). Start at `reduction`."""
