"""From the tables of a model file to a noise mixture."""

import math
from functools import reduce
from typing import Any

from gmmf.errors import ModelError
from gmmf.model import factors as factors_
from gmmf.model import heavy_tails, limits, schema
from gmmf.model.components import Component, Entry, Member, NoiseMixture
from gmmf.model.entries import EntryReader
from gmmf.model.expression import Scope, formula
from gmmf.model.factors import COUNTS, Column, LikelihoodFactor
from gmmf.model.heavy_tails import Normal
from gmmf.model.program import ONE, ZERO

_PARAMETER = {"student-t": "dof", "negative-binomial": "dispersion", "binomial": "trials"}
"""The key that each of these distributions needs."""
_NOISES = ("cov", "sqrt_cov", "diffusion")


class NoiseMixtureReader(EntryReader):
    def read(self, tables: list[Any], switching: Any) -> NoiseMixture:
        components, members = [], []
        for j, table in enumerate(tables):
            component, normals = self.component(f"{self.key}[{j}]", table, str(j))
            components.append(component)
            members += [Member(j, *normal, self.member(component, table, normal)) for normal in normals]
        if len({component.name for component in components}) < len(components):
            raise ModelError(f"{self.key}: two components have one name. Give each its own.")
        if len(members) > max(limits.NORMALS, len(components)):
            raise ModelError(
                f"{self.key}: its heavy tails make over {limits.NORMALS} normals. Use fewer components."
            )
        weights = [self.weights(tables)]
        if switching is not None:
            count = len(tables)
            chain = self.matrix(f"switching.{self.key}", switching, count, count)
            zero = Entry(ZERO, f"switching.{self.key}", "0")
            weights += [[chain.get((i, j), zero) for j in range(count)] for i in range(count)]
        shares = [
            [self.program.apply("mul", row[each.parent].node, each.share) for each in members]
            for row in weights
        ]
        return NoiseMixture(self.key, self.size, components, weights, members, shares)

    def weights(self, tables: list[Any]) -> list[Entry]:
        """Components without a weight share equally what the others leave."""
        keys = [f"{self.key}[{j}].weight" for j in range(len(tables))]
        given = {j: self.entry(keys[j], t.weight) for j, t in enumerate(tables) if t.weight is not None}
        left = ONE
        if len(given) < len(tables):
            for entry in given.values():
                left = self.program.apply("sub", left, entry.node)
            left = self.program.apply("div", left, self.program.number(len(tables) - len(given)))
        return [given.get(j, Entry(left, key, "what the others leave")) for j, key in enumerate(keys)]

    def component(self, key: str, table: Any, default_name: str) -> tuple[Component, list[Normal]]:
        """As it is written, and the normals that it is made of."""
        name = default_name if table.name is None else table.name
        component = Component(name, {}, [], [], {}, key, False)
        if isinstance(table, schema.Prior):
            component = component._replace(offset=self.vector(f"{key}.mean", table.mean))
            return self.with_noise(component, key, table, self.scope), [Normal(ONE, ONE)]
        for distribution, needed in _PARAMETER.items():
            if (getattr(table, needed, None) is None) == (table.distribution == distribution):
                wrong = (
                    "it is missing. Add it"
                    if table.distribution == distribution
                    else f'it goes with distribution = "{distribution}"'
                )
                raise ModelError(f"{key}.{needed}: {wrong}.")
        component = self.acting(component, key, table)
        dof = ZERO
        if table.dof is not None:
            entry = self.entry(f"{key}.dof", table.dof)
            component, dof = component._replace(others=(*component.others, entry)), entry.node
        return component, heavy_tails.normals(self.program, table.distribution, dof)

    def acting(self, component: Component, key: str, table: Any) -> Component:
        """With its mean and its noise."""
        form = _one_of(key, table, ("matrix", "function", "drift", "derivative"))
        # A differential equation carries the time as one more state, so that it runs on within a step.
        timed = {"t": self.program.state(len(self.states))} if form == "derivative" else {}
        scope = self.adding(timed, self.with_states)
        component = self.with_mean(component, key, table, form, scope)
        noise = _one_of(key, table, _NOISES)
        if (form in ("drift", "derivative")) != (noise == "diffusion"):
            raise ModelError(
                f"{key}: {form} does not go with {noise}. Give drift or derivative with diffusion."
            )
        return self.with_noise(component._replace(continuous=noise == "diffusion"), key, table, scope)

    def with_mean(self, component: Component, key: str, table: Any, form: str, scope: Scope) -> Component:
        if form in ("function", "derivative"):
            if table.offset is not None:
                raise ModelError(f"{key}.offset: it does not go with {form}. Add it to the {form}.")
            matrix, offset, function = self.function(f"{key}.{form}", getattr(table, form), scope)
            return component._replace(matrix=matrix, offset=offset, function=function)
        matrix = self.matrix(f"{key}.{form}", getattr(table, form), self.size, len(self.states))
        offset = [] if table.offset is None else self.vector(f"{key}.offset", table.offset)
        return component._replace(matrix=matrix, offset=offset)

    def with_noise(self, component: Component, key: str, table: Any, scope: Scope) -> Component:
        form = _one_of(key, table, _NOISES)
        noise = self.noise(f"{key}.{form}", getattr(table, form), scope, is_factor=form == "sqrt_cov")
        component = component._replace(
            noise=noise, noise_key=f"{key}.{form}", noise_is_factor=form == "sqrt_cov"
        )
        if getattr(table, "scale", None) is None:
            return component
        scale = self.entry(f"{key}.scale", table.scale, scope)
        return self.scaled(component._replace(others=(scale,)), formula(self.program, "a*a", a=scale.node))

    def scaled(self, component: Component, variance: int) -> Component:
        by = self.program.apply("sqrt", variance) if component.noise_is_factor else variance
        noise = {
            place: entry._replace(
                node=entry.node if entry.node == ZERO else self.program.apply("mul", entry.node, by)
            )
            for place, entry in component.noise.items()
        }
        return component._replace(noise=noise)

    def member(self, component: Component, table: Any, normal: Normal) -> Component:
        """What the kernels take for one of its normals."""
        component = self.scaled(component, normal.variance)
        if not self.has_varying_noise(component):
            return component
        factor = factors_.cholesky(self.program, self.covariance(component), self.size)
        function = component.function or [
            Entry(node, component.noise_key, "its mean") for node in self.means(component)
        ]
        return component._replace(matrix={}, offset=[], function=function, noise={}, noise_function=factor)

    def has_varying_noise(self, component: Component) -> bool:
        return any(self.program.degree[entry.node] for entry in component.noise.values())

    def means(self, component: Component) -> list[int]:
        if component.function:
            return [entry.node for entry in component.function]
        found, do = [entry.node for entry in component.offset] or [ZERO] * self.size, self.program.apply
        for (i, k), entry in component.matrix.items():
            if entry.node != ZERO:
                found[i] = do("add", found[i], do("mul", entry.node, self.program.state(k)))
        return found

    def covariance(self, component: Component) -> dict[tuple[int, int], int]:
        """Nodes for its entries that are not zero."""
        nodes = {place: entry.node for place, entry in component.noise.items() if entry.node != ZERO}
        if not component.noise_is_factor:
            if any(nodes.get((k, i)) != node for (i, k), node in nodes.items()):
                raise ModelError(
                    f"{component.noise_key}: it is not symmetric. Write each entry twice, alike."
                )
            return nodes
        products: dict[tuple[int, int], list[int]] = {}
        for (row, i), a in nodes.items():
            for k in range(self.size):
                if (row, k) in nodes:
                    products.setdefault((i, k), []).append(self.program.apply("mul", a, nodes[row, k]))
        return {
            place: reduce(lambda a, b: self.program.apply("add", a, b), terms)
            for place, terms in products.items()
        }


class MeasurementReader(NoiseMixtureReader):
    """Also reads the components that are integrated numerically."""

    def __init__(
        self, *given: Any, columns: dict[str, Column], angles: dict[str, float], parameters: dict[str, int]
    ) -> None:
        super().__init__(*given)
        self.columns, self.periods = list(columns.values()), [angles.get(name, 0) for name in columns]
        shared = set(columns) & set(self.states)
        names = {**self.with_states.names, **{name: column.y for name, column in columns.items()}}
        names = {name: node for name, node in names.items() if name not in shared} | parameters
        both = "{!r} names a state and an observation. Rename one; [data] columns can map it to its column."
        self.with_observations = Scope(
            names, {}, {name: both.format(name) for name in shared}, self.scope.definitions
        )

    def acting(self, component: Component, key: str, table: Any) -> Component:
        if table.log_density is not None:
            _refuse(key, table.model_fields_set - {"name", "weight", "log_density"}, "log_density")
            return component._replace(
                others=(self.entry(f"{key}.log_density", table.log_density, self.with_observations),)
            )
        if table.distribution not in COUNTS:
            component = super().acting(component, key, table)
            ends = table.censored and (
                self.limits(f"{key}.censored.{end}", getattr(table.censored, end))
                for end in ("lower", "upper")
            )
            return component._replace(
                others=(*component.others, *(e for end in ends or () for e in end if e))
            )
        _refuse(key, table.model_fields_set & {"cov", "sqrt_cov", "scale", "censored"}, table.distribution)
        form = _one_of(key, table, ("matrix", "function"))
        component = self.with_mean(component, key, table, form, self.with_states)
        if needed := _PARAMETER.get(table.distribution):
            component = component._replace(
                others=tuple(self.vector(f"{key}.{needed}", getattr(table, needed)))
            )
        return component

    def limits(self, key: str, given: Any) -> list[Entry | None]:
        """None where an observation has no limit, which an infinite one says too."""
        listed = given if isinstance(given, list) else [given] * self.size
        unlimited = [each is None or (isinstance(each, float) and math.isinf(each)) for each in listed]
        entries = self.vector(
            key, [0 if none else each for none, each in zip(unlimited, listed, strict=True)]
        )
        return [None if none else entry for none, entry in zip(unlimited, entries, strict=True)]

    def member(self, component: Component, table: Any, normal: Normal) -> Component:
        component = self.scaled(component, normal.variance)
        if table.log_density is not None:
            factors = factors_.given_factors(self.program, component.others[0].node, self.columns)
        elif table.distribution in COUNTS:
            sizes = [entry.node for entry in component.others] or [ONE] * self.size
            each = enumerate(zip(self.columns, self.means(component), sizes, strict=True))
            factors = [
                factors_.count_factor(self.program, table.distribution, k, *given) for k, given in each
            ]
        elif table.censored or self.has_varying_noise(component):
            factors = self.normal_factors(component, table.censored or schema.Censored())
        else:
            return component
        return component._replace(matrix={}, offset=[], function=[], noise={}, factors=tuple(factors))

    def normal_factors(self, component: Component, censored: schema.Censored) -> list[LikelihoodFactor]:
        cov = self.covariance(component)
        lower, upper = (
            [entry and entry.node for entry in self.limits("", given)]
            for given in (censored.lower, censored.upper)
        )
        if any(i != k for i, k in cov) and any(limit is not None for limit in lower + upper):
            raise ModelError(
                f"{component.noise_key}: censored values must have independent noise. Make it diagonal."
            )
        moments = factors_.conditionals(self.program, self.columns, self.means(component), cov, self.periods)
        return [
            factors_.normal_factor(
                self.program, k, self.columns[k], *moments[k], self.periods[k], (lower[k], upper[k])
            )
            for k in range(self.size)
        ]


def _refuse(key: str, keys: set[str], beside: str) -> None:
    if keys:
        raise ModelError(f"{key}.{min(keys)}: it does not go with {beside}. Remove it.")


def _one_of(key: str, table: Any, choices: tuple[str, ...]) -> str:
    choices = tuple(choice for choice in choices if choice in type(table).model_fields)
    found = [choice for choice in choices if getattr(table, choice) is not None]
    if len(found) != 1:
        fault = f"it has both {found[0]} and {found[1]}" if found else f"{choices[0]} is missing"
        raise ModelError(f"{key}: {fault}. Give exactly one of {', '.join(choices)}.")
    return found[0]
