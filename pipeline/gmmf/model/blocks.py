"""Ready-made states and dynamics. Each kind of block is a function that writes its part of a model's fields.

All but the autoregression hold over any time step, so gaps need no rows.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gmmf.errors import ModelError
from gmmf.model import limits, schema

Entries = dict[tuple[int, int], Any]


@dataclass
class BlockTerms:
    """What a block makes. Places count among its own states, and `cov` holds the upper triangle."""

    states: list[str]
    matrix: Entries
    cov: Entries
    signal: dict[str, dict[int, Any]]
    """By observation: how much of each state it adds."""
    prior_cov: Entries = field(default_factory=dict)
    """Where the block knows better than to be vague."""
    starts_at: dict[int, str] = field(default_factory=dict)
    """States that start near the first value of an observation."""
    function: dict[int, str] = field(default_factory=dict)
    """Next states that are not linear."""


class Given:
    """One block's keys. Each entry becomes a definition, so that an error in it names the block."""

    def __init__(
        self, number: int, block: schema.ModelBlock, observations: list[str], definitions: dict[str, Any]
    ) -> None:
        self.key, self.block, self.definitions = f"block[{number}]", block, definitions
        self._prefix, self._observations = f"block{number}_", observations
        self.unused = block.model_fields_set - {"kind", "prior_mean", "prior_sd"}

    def get(self, key: str, default: Any = ...) -> Any:
        self.unused.discard(key)
        value = getattr(self.block, key)
        if value is None and default is ...:
            raise ModelError(
                f"{self.key}.{key}: it is missing, and a {self.block.kind} block needs it. Add it."
            )
        return default if value is None else value

    def entry(self, key: str, default: Any = ...) -> str:
        return self.define(key, self.get(key, default))

    def define(self, name: str, value: Any) -> str:
        self.definitions[self._prefix + name] = value
        return self._prefix + name

    def name(self, default: str) -> str:
        return self.get("name", default)

    def observations(self, each: bool = False) -> list[str]:
        """Those that it adds to. Unless it has states for `each`, several must be asked for by name."""
        named = self.get("observations", self._observations if each or len(self._observations) == 1 else ...)
        if unknown := [name for name in named if name not in self._observations]:
            raise ModelError(
                f"{self.key}.observations: {unknown[0]!r} is not one of the model's. Correct it."
            )
        return named

    def adds(self, amounts: dict[int, Any]) -> dict[str, dict[int, Any]]:
        return dict.fromkeys(self.observations(), amounts)


def _level(given: Given) -> BlockTerms:
    cov = {(0, 0): f"{given.entry('sd')}**2*dt"}
    starts = dict(enumerate(given.observations()[:1]))
    return BlockTerms([given.name("level")], {(0, 0): 1}, cov, given.adds({0: 1}), starts_at=starts)


def _trend(given: Given) -> BlockTerms:
    level, (matrix, cov) = _level(given), _integrated(given.entry("slope_sd"), 0)
    cov[0, 0] += f" + {level.cov[0, 0]}"
    slope = f"{given.block.name}_slope" if given.block.name else "slope"
    return BlockTerms([*level.states, slope], matrix, cov, level.signal, starts_at=level.starts_at)


def _integrated(sd: str, at: int) -> tuple[Entries, Entries]:
    """A value, and then its rate of change, which is a random walk."""
    matrix = {(at, at): 1, (at, at + 1): "dt", (at + 1, at + 1): 1}
    return matrix, {
        (at, at): f"{sd}**2*dt**3/3",
        (at, at + 1): f"{sd}**2*dt**2/2",
        (at + 1, at + 1): f"{sd}**2*dt",
    }


def _season(given: Given) -> BlockTerms:
    """Each harmonic is a turning pair of states. The first state is their sum, not its own term."""
    period, name = given.get("period"), given.name("season")
    harmonics = given.get("harmonics", int(period // 2))
    if not 1 <= harmonics <= limits.STATES // 2:
        raise ModelError(
            f"{given.key}.harmonics: a period of {period:g} needs it. Give 1 to {limits.STATES // 2}."
        )
    variance = given.define("variance", f"{given.entry('sd', 0)}**2*dt")
    states: list[str] = []
    matrix: Entries = {}
    cosines = []
    for j in range(1, harmonics + 1):
        cos, sin = (given.define(f"{f}{j}", f"{f}({2 * math.pi * j / period!r}*dt)") for f in ("cos", "sin"))
        cosines.append(at := len(states))
        states.append(f"{name}_cos{j}" if at else name)
        matrix[at, at] = cos
        if 2 * j != period or 2 * harmonics > period:  # At whole times, the last sine is always zero.
            states.append(f"{name}_sin{j}")
            matrix |= {(at, at + 1): sin, (at + 1, at): f"-{sin}", (at + 1, at + 1): cos}
            matrix[0, at + 1] = sin
        if at:
            matrix[0, at], matrix[1, at] = f"{cos} - {matrix[0, 0]}", matrix[0, 1]
    cov = {(i, i): variance for i in range(len(states))} | {(0, at): variance for at in cosines}
    return BlockTerms(states, matrix, cov | {(0, 0): f"{harmonics}*{variance}"}, given.adds({0: 1}))


def _regression(given: Given) -> BlockTerms:
    inputs, sd, prefix = given.get("inputs"), given.entry("sd", 0), given.name("")
    states = [f"{prefix}_{name}" if prefix else f"{name}_effect" for name in inputs]
    diagonal = [(i, i) for i in range(len(inputs))]
    return BlockTerms(
        states,
        dict.fromkeys(diagonal, 1),
        dict.fromkeys(diagonal, f"{sd}**2*dt"),
        given.adds(dict(enumerate(inputs))),
    )


def _autoregression(given: Given) -> BlockTerms:
    """It starts from its stationary distribution, by the Levinson-Durbin recursion run backwards."""
    listed, sd, name = given.get("coefficients"), given.entry("sd"), given.name("ar")
    listed = listed if isinstance(listed, list) else [listed]
    if not 1 <= (order := len(listed)) <= limits.STATES:
        raise ModelError(f"{given.key}.coefficients: it has {order} entries. Give 1 to {limits.STATES}.")
    by_order = {order: [given.define(f"coefficient{j}", value) for j, value in enumerate(listed)]}
    variance = f"{sd}**2"
    for k in range(order, 0, -1):
        *rest, last = by_order[k]
        variance = given.define(f"variance{k}", f"{variance}/(1 - {last}**2)")
        by_order[k - 1] = [
            given.define(f"order{k}_{j}", f"({a} + {last}*{rest[-1 - j]})/(1 - {last}**2)")
            for j, a in enumerate(rest)
        ]
    by_lag = [variance]
    for k in range(1, order):
        by_lag.append(
            given.define(f"lag{k}", " + ".join(f"{a}*{by_lag[k - 1 - j]}" for j, a in enumerate(by_order[k])))
        )
    return BlockTerms(
        [name, *(f"{name}_lag{k}" for k in range(1, order))],
        {(0, j): a for j, a in enumerate(by_order[order])} | {(k, k - 1): 1 for k in range(1, order)},
        {(0, 0): f"{sd}**2"},
        given.adds({0: 1}),
        {(i, k): by_lag[k - i] for i in range(order) for k in range(i, order)},
    )


def _moving(given: Given, axis: Callable[[int], tuple[Entries, Entries]]) -> BlockTerms:
    """A position and a velocity for each observation, or for each of `axes` where none measures them."""
    observed = [] if given.block.axes else given.observations(each=True)
    part = BlockTerms([], {}, {}, {name: {2 * i: 1} for i, name in enumerate(observed)})
    part.starts_at = {2 * i: name for i, name in enumerate(observed)}
    for i, name in enumerate(given.get("axes", observed)):
        position = re.sub(r"\W|^(?=\d)", "_", name)
        part.states += [position, f"v_{position}"]
        matrix, cov = axis(2 * i)
        part.matrix |= matrix
        part.cov |= cov
    return part


def _constant_velocity(given: Given) -> BlockTerms:
    sd = given.entry("sd")
    return _moving(given, lambda at: _integrated(sd, at))


def _correlated_walk(given: Given) -> BlockTerms:
    """Each velocity is an Ornstein-Uhlenbeck process."""
    speed, memory = given.entry("speed"), given.entry("memory")
    x = given.define("memories", f"dt/{memory}")
    lost = given.define("lost", f"-expm1(-{x})")
    series = f"{x}**3*(2/3 - {x}*(1/2 - {x}*(7/30 - {x}*(1/12 - {x}*31/1260))))"
    travel = given.define("travel", f"where({x} < 0.01, {series}, 2*({x} - {lost}) - {lost}**2)")

    def axis(at: int) -> tuple[Entries, Entries]:
        places = (at, at), (at, at + 1), (at + 1, at + 1)
        cov = (
            f"({speed}*{memory})**2*{travel}",
            f"{speed}**2*{memory}*{lost}**2",
            f"{speed}**2*{lost}*(2 - {lost})",
        )
        return dict(zip(places, (1, f"{memory}*{lost}", f"exp(-{x})"), strict=True)), dict(
            zip(places, cov, strict=True)
        )

    part = _moving(given, axis)
    part.prior_cov = {(at, at): f"{speed}**2" for at in range(1, len(part.states), 2)}
    return part


def _coordinated_turn(given: Given) -> BlockTerms:
    """The velocity turns anticlockwise at a rate, in radians, that is a random walk."""
    part, rate = _constant_velocity(given), given.name("turn_rate")
    if len(part.states) != 4:
        raise ModelError(f"{given.key}: a turn needs two axes. Name them as observations, or as axes.")
    if given.block.prior_sd is None:
        raise ModelError(
            f"{given.key}.prior_sd: a turn is nonlinear, so it cannot start vague. Give five values."
        )
    x, vx, y, vy = part.states
    angle = given.define("angle", f"{rate}*dt")
    along, across = (
        given.define("along", f"dt*sinc({angle})"),
        given.define("across", f"dt*sin({angle}/2)*sinc({angle}/2)"),
    )
    part.function = {
        0: f"{x} + {along}*{vx} - {across}*{vy}",
        1: f"cos({angle})*{vx} - sin({angle})*{vy}",
        2: f"{y} + {across}*{vx} + {along}*{vy}",
        3: f"sin({angle})*{vx} + cos({angle})*{vy}",
    }
    part.states.append(rate)
    part.matrix[4, 4], part.cov[4, 4] = 1, f"{given.entry('turn_sd')}**2*dt"
    return part


KINDS: dict[str, Callable[[Given], BlockTerms]] = {
    "level": _level,
    "trend": _trend,
    "season": _season,
    "regression": _regression,
    "autoregression": _autoregression,
    "constant-velocity": _constant_velocity,
    "correlated-walk": _correlated_walk,
    "coordinated-turn": _coordinated_turn,
}
