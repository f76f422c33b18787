"""Fitting a model file to data files, and writing the fitted model."""

import hashlib
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gmmf.engine.jobs.job import check_paths
from gmmf.fitting.fitted import Fitted
from gmmf.model import from_toml
from gmmf.model.fields import read_toml_text
from gmmf.model.rewrite import replace_parameter_values
from gmmf.read.sources import open_source
from gmmf.result.atomic import replacing

MAX_INLINE_TRACKS = 50
"""The values of more trajectories go in a file beside it."""


class FitJob:
    def __init__(self, path: str, data: Sequence[str], output: str) -> None:
        self._text, self._folder, self.output = read_toml_text(path), os.path.dirname(path), output
        self.model = from_toml(self._text, path)
        self.source = open_source(check_paths(self.model, data, output), self.model)

    def write(self, fitted: Fitted) -> list[str]:
        """The files written."""
        given = fitted.model.spec.parameters
        own: dict[str, Any] = {name: each.values for name, each in given.items() if each.values}
        beside = []
        if any(len(values) > MAX_INLINE_TRACKS for values in own.values()):
            content = json.dumps(_columns(fitted) | own, indent=1).encode()
            # The name follows the content, so that no earlier model's values are ever replaced.
            name = f"{Path(self.output).stem}.{hashlib.sha256(content).hexdigest()[:10]}.json"
            beside, own = [os.path.join(os.path.dirname(self.output), name)], dict.fromkeys(own, name)
            with replacing(beside[0]) as temporary:
                temporary.write_bytes(content)
        text = replace_parameter_values(
            self._text, fitted.parameters, (self._folder, os.path.dirname(self.output)), own
        )
        with replacing(self.output) as temporary:
            temporary.write_bytes(text.encode())
        return [self.output, *beside]


def _columns(fitted: Fitted) -> dict[str, dict[str, Any]]:
    keys = list(map(str, fitted.table.index))
    return {
        str(name): {key: value for key, value in zip(keys, column.tolist(), strict=True) if value == value}
        for name, column in fitted.table.items()
    }


def format_tables(fitted: Fitted, most: int | None = MAX_INLINE_TRACKS) -> list[list[list[str]]]:
    """To show: the shared parameters, their correlations, and the first trajectories' own."""
    found, names = [], list(fitted.parameters)
    if names:
        found.append([["parameter", "estimate", "standard error", "95% interval"]])
    for name in names:
        error, (low, high) = fitted.standard_errors[name], fitted.intervals[name]
        interval = f"{low:.4g} to {high:.4g}" if math.isfinite(error) else ""
        found[0].append([name, f"{fitted.parameters[name]:.6g}", _shown(error, ".3g"), interval])
    if len(known := [name for name in names if math.isfinite(fitted.standard_errors[name])]) > 1:
        rows = [[a, *(f"{fitted.correlations.at[a, b]:.2f}" for b in known[:-1])] for a in known[1:]]
        found.append(
            [
                ["correlation", *known[:-1]],
                *(row[: i + 2] + [""] * (len(row) - i - 2) for i, row in enumerate(rows)),
            ]
        )
    if any(given.fit and given.per for given in fitted.model.spec.parameters.values()):
        table = fitted.table.iloc[:most]
        found.append([["trajectory", *(str(name).replace("_standard_error", " s.e.") for name in table)]])
        for key, *cells, converged, message in table.itertuples():
            found[-1].append(
                [str(key), *(_shown(cell, ".6g") for cell in cells), "yes" if converged else "no", message]
            )
    return found


def format_status(fitted: Fitted) -> list[str]:
    return [
        f"Log-likelihood: {fitted.log_likelihood:.6f}. AIC: {fitted.aic:.3f}.",
        f"{'Converged' if fitted.converged else 'NOT converged'}: {fitted.message}",
    ]


def _shown(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "unknown"
