"""Algorithms 1 and 2 in covariance form, as slowly and plainly as they can be written."""

from itertools import combinations

import numpy as np


def density(error, cov):
    return np.exp(-error @ np.linalg.solve(cov, error) / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov))


def moments(mixture):
    total = sum(c["w"] for c in mixture)
    mean = sum(c["w"] * c["m"] for c in mixture) / total
    return mean, sum(c["w"] * (c["P"] + np.outer(c["m"] - mean, c["m"] - mean)) for c in mixture) / total


def merged(a, b):
    mean, cov = moments([a, b])
    return a | {"w": a["w"] + b["w"], "m": mean, "P": cov, "share": a.get("share", 0) + b.get("share", 0)}


def bound(a, b):
    if a.get("mode") != b.get("mode"):
        return np.inf
    terms = [c["w"] * np.linalg.slogdet(c["P"])[1] for c in (merged(a, b), a, b)]
    return max((terms[0] - terms[1] - terms[2]) / 2, 0)


def reduce(mixture, min_components=1, max_components=8, threshold=1e-4):
    mixture, spent = [c for c in mixture if c["w"] > 0], 0
    while len(mixture) > min_components:
        cost, i, j = min(
            (bound(mixture[i], mixture[j]), i, j) for i, j in combinations(range(len(mixture)), 2)
        )
        if len(mixture) <= max_components and cost >= threshold:
            break
        mixture[i] = merged(mixture[i], mixture.pop(j))
        spent += cost
    return sorted(mixture, key=lambda c: -c["w"]), spent


def _chance(fields, family, last, j):
    chain = fields.get("switching", {}).get(family)
    if chain is None:
        return fields[family][j]["weight"], None
    return fields[family][j]["weight"] if last is None else chain[last][j], j


def _linear(term, mean):
    """The matrix and offset of a term; `tangent` gives them for a nonlinear one."""
    return term["tangent"](mean) if "tangent" in term else (term["matrix"], term["offset"])


def _predict(fields, mixture):
    for c in mixture:
        for j, term in enumerate(fields["process"]):
            chance, last = _chance(fields, "process", c["mode"][0], j)
            A, u = _linear(term, c["m"])
            w = c["w"] * chance
            share = w * np.eye(len(fields["process"]))[j]
            yield {"w": w, "m": A @ c["m"] + u, "P": A @ c["P"] @ A.T + term["cov"], "share": share,
                   "mode": (last, c["mode"][1])}  # fmt: skip


def _update(fields, mixture, y):
    seen = ~np.isnan(y)
    for c in mixture:
        for k, term in enumerate(fields["measurement"]):
            chance, last = _chance(fields, "measurement", c["mode"][1], k)
            C, v = (part[seen] for part in _linear(term, c["m"]))
            S = C @ c["P"] @ C.T + term["cov"][np.ix_(seen, seen)]
            gain, error = c["P"] @ C.T @ np.linalg.inv(S), y[seen] - C @ c["m"] - v
            scale = chance * density(error, S)
            yield {"w": c["w"] * scale, "m": c["m"] + gain @ error, "P": c["P"] - gain @ S @ gain.T, "k": k,
                   "share": c["share"] * scale, "mode": (c["mode"][0], last)}  # fmt: skip


def filter(fields, ys):
    """The result's variables by step, for a model whose entries are all arrays of numbers."""
    settings = fields.get("reduction", {})
    common = {key: value for key, value in settings.items() if not isinstance(value, dict)}
    unknown = np.full(len(fields["process"]), np.nan)
    mixture = [
        {"w": c["weight"], "m": c["mean"], "P": c["cov"], "mode": (None, None), "share": unknown}
        for c in fields["prior"]
    ]
    rows = []
    for step, y in enumerate(ys):
        spent = 0
        if step:
            mixture, spent = reduce(_predict(fields, mixture), **common | settings.get("predicted", {}))
        row = _described("predicted", mixture, spent)
        mixture = list(_update(fields, mixture, y))
        total = sum(c["w"] for c in mixture)
        mixture = [c | {"w": c["w"] / total, "share": c["share"] / total} for c in mixture]
        row["log_likelihood"] = np.log(total)
        row["filtered_process_probability"] = sum(c["share"] for c in mixture)
        row["filtered_measurement_probability"] = np.bincount(
            [c["k"] for c in mixture], [c["w"] for c in mixture]
        )
        mixture, spent = reduce(mixture, **common | settings.get("filtered", {}))
        rows.append(row | _described("filtered", mixture, spent))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _described(stage, mixture, spent):
    values = (*moments(mixture), len(mixture), spent)
    return dict(
        zip((f"{stage}_{name}" for name in ("mean", "cov", "count", "merge_cost")), values, strict=True)
    )
