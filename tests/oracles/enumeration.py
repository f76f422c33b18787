"""The exact posterior: for every path of components, one joint Gaussian of all the states."""

from itertools import product

import numpy as np

from tests.oracles.dense import density, moments


def block_diag(*blocks):
    """scipy's takes far longer over its arguments than over these few numbers."""
    whole, row, column = np.zeros(tuple(map(sum, zip(*map(np.shape, blocks), strict=True)))), 0, 0
    for block in blocks:
        whole[row : (row := row + len(block)), column : (column := column + len(block[0]))] = block
    return whole


def _path_chance(fields, family, path):
    chain = fields.get("switching", {}).get(family)
    return np.prod(
        [
            chain[path[t - 1]][j] if t and chain is not None else fields[family][j]["weight"]
            for t, j in enumerate(path)
        ]
    )


def _joint(prior, steps, sensors, ys):
    """The likelihood, and the mean and covariance of all the rows' states in one vector."""
    n, rows = len(prior["mean"]), len(ys)
    mean, reach = [prior["mean"]], [np.eye(n, n * rows)]
    for t, term in enumerate(steps):
        mean.append(term["matrix"] @ mean[-1] + term["offset"])
        reach.append(term["matrix"] @ reach[-1] + np.eye(n, n * rows, n * (t + 1)))
    mean, reach, seen = np.concatenate(mean), np.vstack(reach), ~np.isnan(ys.ravel())
    cov = reach @ block_diag(prior["cov"], *(term["cov"] for term in steps)) @ reach.T
    C = block_diag(*(term["matrix"] for term in sensors))[seen]
    S = C @ cov @ C.T + block_diag(*(term["cov"] for term in sensors))[np.ix_(seen, seen)]
    error = (ys.ravel() - np.concatenate([term["offset"] for term in sensors]))[seen] - C @ mean
    gain = np.linalg.solve(S, C @ cov).T
    return density(error, S), mean + gain @ error, cov - gain @ S @ gain.T


def condition(prior, steps, sensors, ys):
    """The likelihood, and each row's mean and covariance, given one term for each step and for each row."""
    n, rows = len(prior["mean"]), len(ys)
    likelihood, mean, cov = _joint(prior, steps, sensors, ys)
    blocks = np.array([cov[t * n : (t + 1) * n, t * n : (t + 1) * n] for t in range(rows)])
    return likelihood, mean.reshape(rows, n), blocks


def _histories(fields, ys):
    """Each way through the components: its probability beforehand, its choices, and their terms."""
    rows, process, measurement = len(ys), fields["process"], fields["measurement"]
    for prior, js, ks in product(
        fields["prior"],
        product(range(len(process)), repeat=rows - 1),
        product(range(len(measurement)), repeat=rows),
    ):
        chance = (
            prior["weight"] * _path_chance(fields, "process", js) * _path_chance(fields, "measurement", ks)
        )
        yield chance, js, ks, (prior, [process[j] for j in js], [measurement[k] for k in ks])


def whole_paths(fields, ys):
    """The mixture over all the rows' states in one vector."""
    found = [(chance, *_joint(*terms, ys)) for chance, _, _, terms in _histories(fields, ys)]
    total = sum(chance * likelihood for chance, likelihood, _, _ in found)
    return [{"w": chance * likelihood / total, "m": m, "P": P} for chance, likelihood, m, P in found]


def smooth(fields, ys):
    """The smoothed variables, the total log-likelihood, and each row's whole mixture."""
    rows, process, measurement = len(ys), fields["process"], fields["measurement"]
    mixtures = [[] for _ in ys]
    led, made = np.zeros((rows, len(process))), np.zeros((rows, len(measurement)))
    for chance, js, ks, terms in _histories(fields, ys):
        likelihood, means, covs = condition(*terms, ys)
        w = likelihood * chance
        led[np.arange(1, rows), list(js)] += w
        made[np.arange(rows), ks] += w
        for mixture, m, P in zip(mixtures, means, covs, strict=True):
            mixture.append({"w": w, "m": m, "P": P})
    total, led[0] = made[0].sum(), np.nan
    means, covs = zip(*map(moments, mixtures), strict=True)
    variables = {
        "smoothed_mean": np.array(means),
        "smoothed_cov": np.array(covs),
        "smoothed_process_probability": led / total,
        "smoothed_measurement_probability": made / total,
    }
    return variables, np.log(total), [[c | {"w": c["w"] / total} for c in mixture] for mixture in mixtures]
