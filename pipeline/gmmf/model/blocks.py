"""The kinds of `[[block]]`: ready-made states and dynamics, as in a structural time series model.

Each kind is a function that writes its share of the model's matrices, as the expressions that a user could
have typed. All but the autoregression hold over any time step `dt`, so gaps in the data need no rows.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gmmf.errors import ModelError
from gmmf.model import limits, schema

SparseMatrix = dict[tuple[int, int], Any]
"""Numbers or expressions by row and column. An entry that is left out is zero."""
_FLIP_LEAD = 0.381966
"""How long before each whole time a season's fastest harmonic changes sign. It is no round fraction, so that
rows do not fall on the change, where rounding would decide their side."""


@dataclass
class BlockTerms:
    """What one block adds to a model. Indices count among the block's states."""

    states: list[str]
    matrix: SparseMatrix
    """The transition matrix."""
    cov: SparseMatrix
    """The upper triangle of the process noise's covariance."""
    loadings: dict[tuple[str, int], Any]
    """The entries of the measurement matrix, by the observation's name and the state's index."""
    prior_cov: SparseMatrix = field(default_factory=dict)
    """The entries of the prior's upper triangle that the block knows. The other variances are vague."""
    starts_at: dict[int, str] = field(default_factory=dict)
    """For some states, the observation whose first value is the prior mean."""
    per: dict[int, str] = field(default_factory=dict)
    """For a state that is a rate, what it is per: "dt", or the input that it multiplies."""
    function: dict[int, str] = field(default_factory=dict)
    """The next value of each state whose transition is nonlinear."""

    def append(self, other: "BlockTerms") -> None:
        """Add the terms of `other` but for its prior, with their indices shifted past the states here."""
        shift = len(self.states)
        self.states += other.states
        self.matrix |= {(shift + i, shift + k): value for (i, k), value in other.matrix.items()}
        self.cov |= {(shift + i, shift + k): value for (i, k), value in other.cov.items()}
        self.loadings |= {(name, shift + k): value for (name, k), value in other.loadings.items()}
        self.per |= {shift + i: name for i, name in other.per.items()}
        self.function |= {shift + i: text for i, text in other.function.items()}


class BlockKeys:
    """Gives a block's builder the keys of its `[[block]]`, and records which of them were never asked for.

    Values and intermediate results become entries of the model's `definitions`, such as `block0_sd`, so that
    an error in one names the block.
    """

    def __init__(
        self, index: int, block: schema.ModelBlock, observations: list[str], definitions: dict[str, Any]
    ) -> None:
        """Wrap model block number `index`, with all its keys as yet unused."""
        self.path, self.block, self.definitions = f"block[{index}]", block, definitions
        self._prefix, self._observations = f"block{index}_", observations
        self.unused = block.model_fields_set - {"kind", "prior_mean", "prior_sd"}

    def get(self, key: str, default: Any = ...) -> Any:
        """Return the value of `key`. Without a default, the block must give it."""
        self.unused.discard(key)
        value = getattr(self.block, key)
        if value is None and default is ...:
            raise ModelError(
                f"{self.path}.{key}: it is missing, and a {self.block.kind} block needs it. Add it."
            )
        return default if value is None else value

    def get_symbol(self, key: str, default: Any = ...) -> str:
        """Make the value of `key` a definition, and return the name by which expressions can use it."""
        return self.define(key, self.get(key, default))

    def define(self, name: str, value: Any) -> str:
        """Add a number or an expression to the model's definitions, and return its prefixed name."""
        self.definitions[self._prefix + name] = value
        return self._prefix + name

    def get_observations(self, default_to_all: bool = False) -> list[str]:
        """Return the observations that the block adds to.

        In a model of several observations the block must list them, unless `default_to_all` is set.
        """
        has_default = default_to_all or len(self._observations) == 1
        names = self.get("observations", self._observations if has_default else ...)
        if unknown := [name for name in names if name not in self._observations]:
            raise ModelError(
                f"{self.path}.observations: {unknown[0]!r} is not one of the model's. Correct it."
            )
        return names

    def loadings(self, *coefficients: Any) -> dict[tuple[str, int], Any]:
        """Return `BlockTerms.loadings` in which each observation has `coefficients` on the first states."""
        return {(name, k): value for name in self.get_observations() for k, value in enumerate(coefficients)}


def _build_level(keys: BlockKeys) -> BlockTerms:
    """Build a local level: one state that follows a random walk."""
    name, cov = keys.get("name", "level"), {(0, 0): f"{keys.get_symbol('sd')}**2*dt"}
    starts_at = dict(enumerate(keys.get_observations()[:1]))
    return BlockTerms([name], {(0, 0): 1}, cov, keys.loadings(1), starts_at=starts_at)


def _build_trend(keys: BlockKeys) -> BlockTerms:
    """Build a local linear trend: a random-walk level, which also integrates a random-walk slope."""
    level = _build_level(keys)
    matrix, cov = _integrated_random_walk(keys.get_symbol("slope_sd"))
    cov[0, 0] += f" + {level.cov[0, 0]}"
    slope = f"{keys.block.name}_slope" if keys.block.name else "slope"
    states = [*level.states, slope]
    return BlockTerms(states, matrix, cov, level.loadings, starts_at=level.starts_at, per={1: "dt"})


def _integrated_random_walk(sd: str) -> tuple[SparseMatrix, SparseMatrix]:
    """Return the transition matrix and noise covariance of a value and its rate, which is a random walk."""
    cov = {(0, 0): f"{sd}**2*dt**3/3", (0, 1): f"{sd}**2*dt**2/2", (1, 1): f"{sd}**2*dt"}
    return {(0, 0): 1, (0, 1): "dt", (1, 1): 1}, cov


def _build_season(keys: BlockKeys) -> BlockTerms:
    """Build a trigonometric seasonal: harmonic j is a pair of states that rotates by 2 pi j dt / period.

    State 0 holds the sum of all the cosine terms in place of the first one, so it is the whole seasonal
    effect. The extra entries in rows 0 and 1 come from that change of variables.

    Whole times cannot show the sine of the harmonic whose period is 2, so it has only one state, which cannot
    rotate. That keeps its size, and changes sign once in each unit of time, however the steps divide it.
    """
    period, name = keys.get("period"), keys.get("name", "season")
    harmonics = keys.get("harmonics", int(period // 2))
    if not 1 <= harmonics <= limits.STATES // 2:
        raise ModelError(
            f"{keys.path}.harmonics: a period of {period:g} needs it. Give 1 to {limits.STATES // 2}."
        )
    variance = keys.define("variance", f"{keys.get_symbol('sd', 0)}**2*dt")
    states: list[str] = []
    matrix: SparseMatrix = {}
    cov: SparseMatrix = {}
    for j in range(1, harmonics + 1):
        cos, sin = (keys.define(f"{f}{j}", f"{f}({2 * math.pi * j / period!r}*dt)") for f in ("cos", "sin"))
        i = len(states)
        states.append(f"{name}_cos{j}" if i else name)
        matrix[i, i], cov[i, i], cov[0, i] = cos, variance, variance
        if 2 * j != period or 2 * harmonics > period:
            states.append(f"{name}_sin{j}")
            matrix |= {(i, i + 1): sin, (i + 1, i): f"-{sin}", (i + 1, i + 1): cos}
            matrix[0, i + 1], cov[i + 1, i + 1] = sin, variance
        else:
            flips = f"floor(block_step_phase + dt + {_FLIP_LEAD}) - floor(block_step_phase + {_FLIP_LEAD})"
            matrix[i, i] = cos = keys.define("sign", f"1 - 2*mod(where(dt == floor(dt), dt, {flips}), 2)")
        if i:
            matrix[0, i], matrix[1, i] = f"{cos} - {matrix[0, 0]}", matrix[0, 1]
    cov[0, 0] = f"{harmonics}*{variance}"
    return BlockTerms(states, matrix, cov, keys.loadings(1))


def _build_regression(keys: BlockKeys) -> BlockTerms:
    """Build a regression: a coefficient for each input, which is constant or follows a random walk."""
    inputs, sd, prefix = keys.get("inputs"), keys.get_symbol("sd", 0), keys.get("name", "")
    states = [f"{prefix}_{name}" if prefix else f"{name}_effect" for name in inputs]
    diagonal = [(i, i) for i in range(len(inputs))]
    matrix, cov = dict.fromkeys(diagonal, 1), dict.fromkeys(diagonal, f"{sd}**2*dt")
    return BlockTerms(states, matrix, cov, keys.loadings(*inputs), per=dict(enumerate(inputs)))


def _build_autoregression(keys: BlockKeys) -> BlockTerms:
    """Build an AR(p) process in companion form, which starts from its stationary distribution.

    The Levinson-Durbin recursion, run backwards, gives the coefficients of the best predictor of each lower
    order, and the stationary variance. The autocovariances then follow from the Yule-Walker equations.
    """
    values, sd, name = keys.get("coefficients"), keys.get_symbol("sd"), keys.get("name", "ar")
    values = values if isinstance(values, list) else [values]
    order = len(values)
    if not 1 <= order <= limits.STATES:
        raise ModelError(f"{keys.path}.coefficients: it has {order} entries. Give 1 to {limits.STATES}.")
    coefficients = {order: [keys.define(f"coefficient{j}", value) for j, value in enumerate(values)]}
    variance = f"{sd}**2"
    for k in range(order, 0, -1):
        *leading, last = coefficients[k]
        variance = keys.define(f"variance{k}", f"{variance}/(1 - {last}**2)")
        coefficients[k - 1] = [
            keys.define(f"order{k}_{j}", f"({a} + {last}*{leading[-1 - j]})/(1 - {last}**2)")
            for j, a in enumerate(leading)
        ]
    autocovariances = [variance]
    for k in range(1, order):
        products = (f"{a}*{autocovariances[k - 1 - j]}" for j, a in enumerate(coefficients[k]))
        autocovariances.append(keys.define(f"lag{k}", " + ".join(products)))
    return BlockTerms(
        [name, *(f"{name}_lag{k}" for k in range(1, order))],
        {(0, j): a for j, a in enumerate(coefficients[order])} | {(k, k - 1): 1 for k in range(1, order)},
        {(0, 0): f"{sd}**2"},
        keys.loadings(1),
        {(i, k): autocovariances[k - i] for i in range(order) for k in range(i, order)},
    )


def _build_motion(keys: BlockKeys, matrix: SparseMatrix, cov: SparseMatrix) -> BlockTerms:
    """Build a position and a velocity on each axis, with the same 2 by 2 `matrix` and `cov` on all of them.

    The axes are the block's observations. If it names `axes` instead, no observation measures them directly.
    """
    observed = [] if keys.block.axes else keys.get_observations(default_to_all=True)
    terms = BlockTerms([], {}, {}, {(name, 2 * axis): 1 for axis, name in enumerate(observed)})
    terms.starts_at = {2 * axis: name for axis, name in enumerate(observed)}
    for name in keys.get("axes", observed):
        position = re.sub(r"\W|^(?=\d)", "_", name)
        terms.append(BlockTerms([position, f"v_{position}"], matrix, cov, {}, per={1: "dt"}))
    return terms


def _build_constant_velocity(keys: BlockKeys) -> BlockTerms:
    """Build the nearly constant velocity model, in which each velocity is a random walk."""
    return _build_motion(keys, *_integrated_random_walk(keys.get_symbol("sd")))


def _build_correlated_walk(keys: BlockKeys) -> BlockTerms:
    """Build a continuous-time correlated random walk: each velocity is an Ornstein-Uhlenbeck process.

    With x = dt / memory and d = 1 - exp(-x), a step adds (speed memory)² (2 (x - d) - d²) to the variance of
    a position. That cancels for small x, where its series is used.
    """
    speed, memory = keys.get_symbol("speed"), keys.get_symbol("memory")
    x = keys.define("memories", f"dt/{memory}")
    d = keys.define("lost", f"-expm1(-{x})")
    series = f"{x}**3*(2/3 - {x}*(1/2 - {x}*(7/30 - {x}*(1/12 - {x}*31/1260))))"
    growth = keys.define("travel", f"where({x} < 0.01, {series}, 2*({x} - {d}) - {d}**2)")
    cov = {
        (0, 0): f"({speed}*{memory})**2*{growth}",
        (0, 1): f"{speed}**2*{memory}*{d}**2",
        (1, 1): f"{speed}**2*{d}*(2 - {d})",
    }
    terms = _build_motion(keys, {(0, 0): 1, (0, 1): f"{memory}*{d}", (1, 1): f"exp(-{x})"}, cov)
    terms.prior_cov = {(i, i): f"{speed}**2" for i in range(1, len(terms.states), 2)}
    return terms


def _build_coordinated_turn(keys: BlockKeys) -> BlockTerms:
    """Build a coordinated turn: the velocity rotates anticlockwise at a rate in radians, a random walk."""
    terms, rate = _build_constant_velocity(keys), keys.get("name", "turn_rate")
    if len(terms.states) != 4:
        raise ModelError(f"{keys.path}: a turn needs two axes. Name them as observations, or as axes.")
    if keys.block.prior_sd is None:
        raise ModelError(
            f"{keys.path}.prior_sd: a turn is nonlinear, so it cannot start vague. Give five values."
        )
    x, vx, y, vy = terms.states
    angle = keys.define("angle", f"{rate}*dt")
    # These are sin(angle)/rate and (1 - cos(angle))/rate, in forms that hold at a rate of 0.
    along = keys.define("along", f"dt*sinc({angle})")
    across = keys.define("across", f"dt*sin({angle}/2)*sinc({angle}/2)")
    terms.function = {
        0: f"{x} + {along}*{vx} - {across}*{vy}",
        1: f"cos({angle})*{vx} - sin({angle})*{vy}",
        2: f"{y} + {across}*{vx} + {along}*{vy}",
        3: f"sin({angle})*{vx} + cos({angle})*{vy}",
    }
    terms.states.append(rate)
    terms.matrix[4, 4], terms.cov[4, 4] = 1, f"{keys.get_symbol('turn_sd')}**2*dt"
    return terms


BLOCK_BUILDERS: dict[str, Callable[[BlockKeys], BlockTerms]] = {
    "level": _build_level,
    "trend": _build_trend,
    "season": _build_season,
    "regression": _build_regression,
    "autoregression": _build_autoregression,
    "constant-velocity": _build_constant_velocity,
    "correlated-walk": _build_correlated_walk,
    "coordinated-turn": _build_coordinated_turn,
}


def block_states(spec: schema.ModelSpec, index: int) -> list[str]:
    """Return the names of the states that one of a valid model's blocks adds."""
    block = spec.block[index]
    return BLOCK_BUILDERS[block.kind](BlockKeys(index, block, spec.observations, {})).states
