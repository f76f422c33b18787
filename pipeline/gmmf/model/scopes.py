"""The names that the expressions of the prior, the process and the measurement may use."""

from gmmf.model.arguments import ArgumentLayout
from gmmf.model.expression import Scope, parse_definition
from gmmf.model.program import Program
from gmmf.model.schema import ModelSpec

_MISPLACED_STATE_ADVICE = {
    "prior": "the prior cannot use it. Write first({}) for its first observed value.",
    "process": "only function, derivative and the noise may use it. For a matrix that depends on the states, "
    "write function; for such a drift, derivative. A weight cannot.",
    "measurement": "only function, log_density and the noise may use it. For a matrix that depends on the "
    "states, write function; for such weights, put the whole mixture in log_density.",
}


def argument_nodes(program: Program, indices: dict[str, int]) -> dict[str, int]:
    """Return the node of each name in a group of an `ArgumentLayout`."""
    return {name: program.argument(index) for name, index in indices.items()}


def mixture_scope(key: str, spec: ModelSpec, arguments: ArgumentLayout, program: Program) -> Scope:
    """Return the scope of those entries of the mixture `key`, such as its weights, that cannot use states."""
    names = argument_nodes(program, arguments.times | arguments.inputs | arguments.parameters)
    refused = {
        name: f"{name!r} is an observation, which only log_density may use. Elsewhere, list it under "
        f"inputs too; in the prior, write first({name})."
        for name in spec.observations
    }
    for name in spec.states:
        refused[name] = f"{name!r} is a state, and {_MISPLACED_STATE_ADVICE[key].format(name)}"
    if key != "prior":
        return Scope(names, {}, refused, spec.definitions)
    del names["dt"]
    names |= argument_nodes(program, arguments.reserved)
    refused["dt"] = "the prior comes before any step, so it has no dt. Use a parameter."
    return Scope(names, argument_nodes(program, arguments.firsts), refused, spec.definitions)


def log_density_scope(spec: ModelSpec, arguments: ArgumentLayout, program: Program) -> Scope:
    """Return the scope of a `log_density`, which may use the observations as well as the states."""
    advice = "names a state and an observation. Rename one; [data] columns can map it to its column."
    ambiguous = {name: f"{name!r} {advice}" for name in spec.observations if name in spec.states}
    indices = arguments.times | arguments.inputs | arguments.observed | arguments.parameters
    names = argument_nodes(program, indices) | {name: program.state(i) for i, name in enumerate(spec.states)}
    names = {name: node for name, node in names.items() if name not in ambiguous}
    return Scope(names, {}, ambiguous, spec.definitions)


def check_definitions(spec: ModelSpec, arguments: ArgumentLayout, program: Program) -> None:
    """Parse every definition with all the model's names allowed, so that an unused one is checked too."""
    scratch = Program(program.tables)
    names = [*spec.states, *spec.observations, *spec.inputs, *spec.parameters]
    nodes = dict.fromkeys([*arguments.times, *names, *arguments.reserved], scratch.argument(0))
    scope = Scope(nodes, nodes, {}, spec.definitions)
    for name in spec.definitions:
        parse_definition(name, scratch, scope)
