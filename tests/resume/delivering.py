"""Splitting a table into deliveries, and resuming a result with each in turn."""

import numpy as np
import pandas as pd

import gmmf
from tests.engine import runs


def deliveries(frame, seed, count=5):
    """In the order of time, but that some rows come late and some come again."""
    random = np.random.default_rng(seed)
    day = frame.groupby("trajectory").cumcount() * count // 90 + (frame.trajectory == "004")
    day = np.minimum(day + (random.random(len(frame)) < 0.02) * random.integers(1, 3, len(frame)), count - 1)
    return [frame[(day == k) | ((day == k - 1) & (random.random(len(frame)) < 0.03))] for k in range(count)]


def deliver(model, frames, output="out", *, parts=True, first=0, **options):
    for number, frame in enumerate(frames, first):
        data = runs.csv(frame, f"{number}.csv")
        summary = runs.run(model, data, output, parts=parts, resume=output if number else None, **options)
    return summary


def one_run(model, frames, smooth=False):
    return (gmmf.smooth if smooth else gmmf.filter)(runs.csv(pd.concat(frames), "all.csv"), model)
