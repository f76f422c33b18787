"""Carrying on from an earlier result, by hand or from an inbox."""
