"""Reading a model's three mixtures, each with the names that its expressions may use."""

from gmmf.model.arguments import ArgumentLayout
from gmmf.model.components import NoiseMixture
from gmmf.model.expression import Scope, parse_definition
from gmmf.model.factors import ObservationNodes
from gmmf.model.mixture_reader import MeasurementReader, MixtureReader
from gmmf.model.program import Program
from gmmf.model.schema import ModelSpec

_MISPLACED_STATE_ADVICE = {
    "prior": "the prior cannot use it. Write first({}) for its first observed value.",
    "process": "only function, derivative and the noise may use it. For a matrix that depends on the states, "
    "write function; for such a drift, derivative. A weight cannot.",
    "measurement": "only function, log_density and the noise may use it. For a matrix that depends on the "
    "states, write function; for such weights, put the whole mixture in log_density.",
}


def read_mixtures(
    spec: ModelSpec, arguments: ArgumentLayout, program: Program
) -> tuple[NoiseMixture, NoiseMixture, NoiseMixture]:
    """Parse every expression of a model into `program`, and return its prior, process and measurement."""

    def nodes(indices: dict[str, int]) -> dict[str, int]:
        """Return the node of each named argument."""
        return {name: program.argument(index) for name, index in indices.items()}

    def scope(key: str) -> Scope:
        """Return the scope of the entries of one mixture, such as its weights, that may not use states."""
        names = nodes(arguments.times | arguments.inputs | arguments.parameters)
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
        refused["dt"] = "the prior comes before any step, so it has no dt. Use a parameter."
        return Scope(names, nodes(arguments.firsts), refused, spec.definitions)

    _check_definitions(spec, program)
    states = tuple(spec.states)
    prior = MixtureReader("prior", len(states), states, program, scope("prior")).read(spec.prior, None)
    reader = MixtureReader("process", len(states), states, program, scope("process"))
    process = reader.read(spec.process, spec.switching.process)
    observed, uniforms = nodes(arguments.observed), nodes(arguments.uniforms)
    reader = MeasurementReader(
        "measurement",
        len(observed),
        states,
        program,
        scope("measurement"),
        observations={name: ObservationNodes(observed[name], uniforms[name]) for name in observed},
        angles=spec.angles,
        parameters=nodes(arguments.parameters),
    )
    return prior, process, reader.read(spec.measurement, spec.switching.measurement)


def _check_definitions(spec: ModelSpec, program: Program) -> None:
    """Parse every definition with all the model's names allowed, so that an unused one is checked too."""
    scratch = Program(program.tables)
    names = dict.fromkeys(
        ["t", "dt", *spec.states, *spec.observations, *spec.inputs, *spec.parameters], scratch.argument(0)
    )
    scope = Scope(names, names, {}, spec.definitions)
    for name in spec.definitions:
        parse_definition(name, scratch, scope)
