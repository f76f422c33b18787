"""Building a `NoiseMixture` from the `[[prior]]`, `[[process]]` or `[[measurement]]` sections of a model."""

import math
from functools import partial, reduce
from typing import Any

from gmmf.distributions import DISTRIBUTIONS, normal
from gmmf.distributions.records import LinkDistribution, ScaleMixture
from gmmf.errors import ModelError
from gmmf.model import factors, limits, schema
from gmmf.model.components import Component, Entry, Member, NoiseMixture
from gmmf.model.entries import EntryReader
from gmmf.model.expression import Scope, check_operation_count, parse
from gmmf.model.factors import LikelihoodFactor, NodeMatrix, Observation
from gmmf.model.program import ONE, ZERO
from gmmf.model.scopes import log_density_scope

_NOISE_KEYS = ("cov", "sqrt_cov", "diffusion")


class MixtureReader(EntryReader):
    """Reads the prior or the process. Each `section` is the schema's object for one component."""

    def read(self) -> NoiseMixture:
        """Read the whole mixture: its components, their weights, and any matrix under `[switching]`."""
        sections, transitions = getattr(self.spec, self.key), getattr(self.spec.switching, self.key, None)
        components, members = [], []
        for j, section in enumerate(sections):
            component = self._read_component(j, section)
            components.append(component)
            for share, ratio in self._scale_mixture(component):
                scaled = self._scale_noise(component, ratio)
                members.append(Member(j, share, ratio, self._for_kernels(scaled)))
                check_operation_count(self.program)
        if len({component.name for component in components}) < len(components):
            raise ModelError(f"{self.key}: two components have one name. Give each its own.")
        if len(members) > max(limits.NORMALS, len(components)):
            raise ModelError(
                f"{self.key}: its heavy tails make over {limits.NORMALS} normals. Use fewer components."
            )
        weights = [self._read_weights(sections)]
        if transitions is not None:
            key, count = f"switching.{self.key}", len(sections)
            matrix, zero = self.read_matrix(key, transitions, count, count), Entry(ZERO, key, "0")
            weights += [[matrix.get((i, j), zero) for j in range(count)] for i in range(count)]
        member_weights = [
            [self.program.apply("mul", row[member.parent].node, member.share) for member in members]
            for row in weights
        ]
        return NoiseMixture(self.key, self.size, components, weights, members, member_weights)

    def _read_weights(self, sections: list[Any]) -> list[Entry]:
        """Read each component's weight. Those without one share equally what the others leave."""
        keys = [f"{self.key}[{j}].weight" for j in range(len(sections))]
        explicit = {
            key: self.read_entry(key, section.weight)
            for key, section in zip(keys, sections, strict=True)
            if section.weight is not None
        }
        default = ONE
        if len(explicit) < len(keys):
            for entry in explicit.values():
                default = self.program.apply("sub", default, entry.node)
            default = self.program.apply("div", default, self.program.number(len(keys) - len(explicit)))
        return [explicit.get(key, Entry(default, key, "what the others leave")) for key in keys]

    def _read_component(self, index: int, section: Any) -> Component:
        """Read one component as the model file gives it. Its default name is its index."""
        key, name = f"{self.key}[{index}]", str(index) if section.name is None else section.name
        component = Component(name, {}, [], [], {}, key, False)
        if isinstance(section, schema.PriorSection):
            component = component._replace(offset=self.read_vector(f"{key}.mean", section.mean))
            return self._with_noise(component, key, section, self.scope)
        component = component._replace(distribution=DISTRIBUTIONS[section.distribution])
        return self._with_conditional(component, key, section)

    def _with_conditional(self, component: Component, key: str, section: Any) -> Component:
        """Return `component` with its distribution given the state: a mean, additive noise and arguments."""
        form = _exactly_one_key(key, section, ("matrix", "function", "drift", "derivative"))
        # A differential equation has the time as one more state, so that the time advances within a step.
        time_state = {"t": self.program.state(len(self.states))} if form == "derivative" else {}
        scope = self.state_scope.with_names(time_state)
        component = self._with_mean(component, key, section, form, scope)
        noise = _exactly_one_key(key, section, _NOISE_KEYS)
        if (form in ("drift", "derivative")) != (noise == "diffusion"):
            raise ModelError(
                f"{key}: {form} does not go with {noise}. Give drift or derivative with diffusion."
            )
        component = self._with_noise(component, key, section, scope)
        arguments = {
            name: [self.read_entry(f"{key}.{name}", value)] for name, value in section.arguments.items()
        }
        return component._replace(continuous=noise == "diffusion", arguments=arguments)

    def _with_mean(self, component: Component, key: str, section: Any, form: str, scope: Scope) -> Component:
        """Return `component` with the matrix and offset, or the function, that the key `form` gives."""
        if form in ("function", "derivative"):
            if section.offset is not None:
                raise ModelError(f"{key}.offset: it does not go with {form}. Add it to the {form}.")
            matrix, offset, function = self.read_function(f"{key}.{form}", getattr(section, form), scope)
            return component._replace(matrix=matrix, offset=offset, function=function)
        matrix = self.read_matrix(f"{key}.{form}", getattr(section, form), self.size, len(self.states))
        offset = [] if section.offset is None else self.read_vector(f"{key}.offset", section.offset)
        return component._replace(matrix=matrix, offset=offset)

    def _with_noise(self, component: Component, key: str, section: Any, scope: Scope) -> Component:
        """Return `component` with its `cov`, `sqrt_cov` or `diffusion`, widened by any `scale`."""
        form = _exactly_one_key(key, section, _NOISE_KEYS)
        noise_key, is_factor = f"{key}.{form}", form == "sqrt_cov"
        noise = self.read_noise(noise_key, getattr(section, form), scope, is_factor=is_factor)
        component = component._replace(noise=noise, noise_key=noise_key, noise_is_factor=is_factor)
        if getattr(section, "scale", None) is None:
            return component
        scale = self.read_entry(f"{key}.scale", section.scale, scope)
        ratio = self.program.apply("mul", scale.node, scale.node)
        return self._scale_noise(component._replace(scale=scale), ratio)

    def _scale_noise(self, component: Component, ratio: int) -> Component:
        """Return `component` with its noise covariance multiplied by the node `ratio`."""
        multiplier = self.program.apply("sqrt", ratio) if component.noise_is_factor else ratio
        scaled = {
            index: entry._replace(node=self.program.apply("mul", entry.node, multiplier))
            for index, entry in component.noise.items()
            if entry.node != ZERO
        }
        return component._replace(noise=component.noise | scaled)

    def _scale_mixture(self, component: Component) -> list[tuple[int, int]]:
        """Return the nodes of the weight and the variance ratio of each normal in a component's noise."""
        record = component.distribution
        if not isinstance(record, ScaleMixture) or record is normal.RECORD:
            return [(ONE, ONE)]
        arguments = {name: entries[0].node for name, entries in component.arguments.items()}
        scope = Scope(arguments, {}, {}, record.definitions, internal=True)
        normals = [[parse(str(term), self.program, scope) for term in pair] for pair in record.normals]
        total = reduce(partial(self.program.apply, "add"), (weight for weight, _ in normals))
        return [(self.program.apply("div", weight, total), ratio) for weight, ratio in normals]

    def _for_kernels(self, component: Component) -> Component:
        """Return a component as the kernels take it: as functions of the states, if its noise is one."""
        if not self._noise_depends_on_states(component):
            return component
        factor = factors.cholesky(self.program, self._covariance_nodes(component), self.size)
        means = [Entry(node, component.noise_key, "its mean") for node in self._mean_nodes(component)]
        function = component.function or means
        return component._replace(matrix={}, offset=[], function=function, noise={}, noise_function=factor)

    def _noise_depends_on_states(self, component: Component) -> bool:
        """Return whether any entry of the component's noise is a function of the states."""
        return any(self.program.degree[entry.node] for entry in component.noise.values())

    def _mean_nodes(self, component: Component) -> list[int]:
        """Return the nodes of a component's mean: function(x), or matrix x + offset, for the states x."""
        if component.function:
            return [entry.node for entry in component.function]
        means, apply = [entry.node for entry in component.offset] or [ZERO] * self.size, self.program.apply
        for (i, k), entry in component.matrix.items():
            if entry.node != ZERO:
                means[i] = apply("add", means[i], apply("mul", entry.node, self.program.state(k)))
        return means

    def _covariance_nodes(self, component: Component) -> NodeMatrix:
        """Return the nodes of a component's noise covariance, which is F'F if the noise is a factor F."""
        noise = {index: entry.node for index, entry in component.noise.items() if entry.node != ZERO}
        if not component.noise_is_factor:
            if any(noise.get((k, i)) != node for (i, k), node in noise.items()):
                raise ModelError(
                    f"{component.noise_key}: it is not symmetric. Write each entry twice, alike."
                )
            return noise
        cov: NodeMatrix = {}
        for (row, i), node in noise.items():
            for k in range(self.size):
                if (row, k) in noise:
                    term = self.program.apply("mul", node, noise[row, k])
                    cov[i, k] = self.program.apply("add", cov[i, k], term) if (i, k) in cov else term
        return cov


class MeasurementReader(MixtureReader):
    """Reads the measurement, whose components may also be of the kinds that need quadrature."""

    def _with_conditional(self, component: Component, key: str, section: Any) -> Component:
        """Return `component` with a `log_density`, a link distribution, or noise that may be censored."""
        if section.log_density is not None:
            _refuse_keys(key, section.model_fields_set - {"name", "weight", "log_density"}, "log_density")
            scope = log_density_scope(self.spec, self.arguments, self.program)
            entry = self.read_entry(f"{key}.log_density", section.log_density, scope)
            return component._replace(log_density=entry)
        if isinstance(component.distribution, LinkDistribution):
            noise_keys = section.model_fields_set & {"cov", "sqrt_cov", "scale", "censored"}
            _refuse_keys(key, noise_keys, section.distribution)
            form = _exactly_one_key(key, section, ("matrix", "function"))
            component = self._with_mean(component, key, section, form, self.state_scope)
            names = [argument.key for argument in component.distribution.arguments]
            arguments = {name: self.read_vector(f"{key}.{name}", section.arguments[name]) for name in names}
            return component._replace(arguments=arguments)
        component = super()._with_conditional(component, key, section)
        if section.censored is None:
            return component
        lower = self._read_limits(f"{key}.censored.lower", section.censored.lower)
        upper = self._read_limits(f"{key}.censored.upper", section.censored.upper)
        return component._replace(censoring=list(zip(lower, upper, strict=True)))

    def _read_limits(self, key: str, value: Any) -> list[Entry | None]:
        """Read one censoring limit for each observation. It is None where it is absent or infinite."""
        values = value if isinstance(value, list) else [value] * self.size
        absent = [item is None or (isinstance(item, float) and math.isinf(item)) for item in values]
        entries = self.read_vector(key, [0 if absent[k] else item for k, item in enumerate(values)])
        return [None if absent[k] else entry for k, entry in enumerate(entries)]

    def _for_kernels(self, component: Component) -> Component:
        """Return a component as the kernels take it: as likelihood factors, if it needs quadrature."""
        program, record = self.program, component.distribution
        indices = zip(self.arguments.observed.values(), self.arguments.uniforms.values(), strict=True)
        observations = [Observation(program.argument(y), program.argument(u)) for y, u in indices]
        if component.log_density:
            likelihood = factors.log_density_factors(program, component.log_density.node, observations)
        elif isinstance(record, LinkDistribution):
            likelihood = []
            for k, eta in enumerate(self._mean_nodes(component)):
                nodes = {name: entries[k].node for name, entries in component.arguments.items()}
                likelihood.append(factors.link_factor(program, record, k, observations[k], eta, nodes))
        elif component.censoring or self._noise_depends_on_states(component):
            likelihood = self._normal_factors(component, observations)
        else:
            return component
        return component._replace(matrix={}, offset=[], function=[], noise={}, factors=tuple(likelihood))

    def _normal_factors(
        self, component: Component, observations: list[Observation]
    ) -> list[LikelihoodFactor]:
        """Return a factor for each observation of a normal component, given the observations before it."""
        cov, means = self._covariance_nodes(component), self._mean_nodes(component)
        censoring = component.censoring or [(None, None)] * self.size
        if any(i != k for i, k in cov) and any(map(any, censoring)):
            raise ModelError(
                f"{component.noise_key}: censored values must have independent noise. Make it diagonal."
            )
        ends = [[end and end.node for end in pair] for pair in censoring]
        periods = [self.spec.angles.get(name, 0) for name in self.spec.observations]
        return factors.normal_factors(self.program, observations, means, cov, periods, ends)


def _refuse_keys(key: str, conflicting: set[str], reason: str) -> None:
    """Raise an error if the component at `key` has any keys that conflict with the setting `reason`."""
    if conflicting:
        raise ModelError(f"{key}.{min(conflicting)}: it does not go with {reason}. Remove it.")


def _exactly_one_key(key: str, section: Any, choices: tuple[str, ...]) -> str:
    """Return the one key among `choices` that a section gives. Raise an error if it gives none or several."""
    choices = tuple(choice for choice in choices if choice in type(section).model_fields)
    present = [choice for choice in choices if getattr(section, choice) is not None]
    if len(present) != 1:
        problem = f"it has both {present[0]} and {present[1]}" if present else f"{choices[0]} is missing"
        raise ModelError(f"{key}: {problem}. Give exactly one of {', '.join(choices)}.")
    return present[0]
