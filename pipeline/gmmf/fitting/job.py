"""Fitting a model file to data files, writing the fitted model, and formatting the estimates."""

import hashlib
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gmmf.engine.jobs.loading import check_paths
from gmmf.fitting.fitted import Fitted
from gmmf.model import from_toml
from gmmf.model.fields import read_toml_text
from gmmf.model.rewrite import replace_parameter_values
from gmmf.read.sources import open_source
from gmmf.result.atomic import replacing

MAX_INLINE_TRACKS = 50
"""Per-track values for up to so many tracks go in the model file, and are printed. More go in a JSON file."""


class FitJob:
    """The files of one fit: the model and the data to read, and the fitted model to write."""

    def __init__(self, path: str, data: Sequence[str], output: str) -> None:
        """Read the model file at `path`, check the other paths, and open the `data` files."""
        self._text, self._folder, self.output = read_toml_text(path), os.path.dirname(path), output
        self.model = from_toml(self._text, path)
        self.source = open_source(check_paths(self.model, data, output), self.model)

    def write(self, fitted: Fitted) -> list[str]:
        """Write the model's text with the fitted values in it, and return the paths of the files written.

        If there are many tracks, their values go in a JSON file beside the model, which names it.
        """
        parameters, folder = fitted.model.spec.parameters, os.path.dirname(self.output)
        per_track: dict[str, Any] = {name: each.values for name, each in parameters.items() if each.values}
        written = [self.output]
        if any(len(values) > MAX_INLINE_TRACKS for values in per_track.values()):
            content = json.dumps(_table_as_dict(fitted) | per_track, indent=1).encode()
            # The name follows the content, so that no earlier model's values are ever replaced.
            name = f"{Path(self.output).stem}.{hashlib.sha256(content).hexdigest()[:10]}.json"
            per_track = dict.fromkeys(per_track, name)
            written.append(os.path.join(folder, name))
            with replacing(written[-1]) as temporary:
                temporary.write_bytes(content)
        text = replace_parameter_values(self._text, fitted.parameters, (self._folder, folder), per_track)
        with replacing(self.output) as temporary:
            temporary.write_bytes(text.encode())
        return written


def _table_as_dict(fitted: Fitted) -> dict[str, dict[str, Any]]:
    """Return the table of tracks as {column: {id: value}}, without the NaNs, which JSON cannot hold."""
    table = fitted.table.rename(index=str)
    return {str(name): column.dropna().to_dict() for name, column in table.items()}


def format_tables(fitted: Fitted, max_tracks: int | None) -> list[list[list[str]]]:
    """Return the tables to print, each as rows of cells with a header first.

    They are those of the shared parameters, of their correlations, and of the per-track parameters of the
    first `max_tracks` tracks, or of all if that is None. A table that would be empty is left out.
    """
    estimates = [["parameter", "estimate", "standard error", "95% interval"]]
    for name, value in fitted.parameters.items():
        error, (low, high) = fitted.standard_errors[name], fitted.intervals[name]
        interval = f"{low:.4g} to {high:.4g}" if math.isfinite(error) else ""
        estimates.append([name, f"{value:.6g}", _format_number(error, ".3g"), interval])
    names = [name for name, error in fitted.standard_errors.items() if math.isfinite(error)]
    correlations = [["correlation", *names[:-1]]]
    for i, name in enumerate(names[1:], 1):
        lower_triangle = [f"{fitted.correlations.at[name, other]:.2f}" for other in names[:i]]
        correlations.append([name, *lower_triangle, *[""] * (len(names) - 1 - i)])
    tracks = [["trajectory", *(str(name).replace("_standard_error", " s.e.") for name in fitted.table)]]
    if any(parameter.fit and parameter.per for parameter in fitted.model.spec.parameters.values()):
        for key, *numbers, converged, message in fitted.table.iloc[:max_tracks].itertuples():
            cells = [_format_number(number, ".6g") for number in numbers]
            tracks.append([str(key), *cells, "yes" if converged else "no", message])
    return [table for table in (estimates, correlations, tracks) if len(table) > 1]


def format_status(fitted: Fitted) -> list[str]:
    """Return the lines to print on the log-likelihood, the AIC and BIC, and whether the fit converged."""
    return [
        f"Log-likelihood: {fitted.log_likelihood:.6f}. AIC: {fitted.aic:.3f}. BIC: {fitted.bic:.3f}.",
        f"{'Converged' if fitted.converged else 'NOT converged'}: {fitted.message}",
    ]


def _format_number(value: float, format_spec: str) -> str:
    """Return `value` as text, or "unknown" if it is not finite."""
    return format(value, format_spec) if math.isfinite(value) else "unknown"
