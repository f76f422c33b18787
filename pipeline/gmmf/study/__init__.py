"""Monte Carlo studies: several filters and settings, scored against the same truth."""

from gmmf.study.running import Outcome, run_study

__all__ = ["Outcome", "run_study"]
