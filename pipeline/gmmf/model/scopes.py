"""What the expressions of the prior, the process and the measurement may name."""

from gmmf.model.arguments import ArgumentLayout
from gmmf.model.components import NoiseMixture
from gmmf.model.expression import Scope, parse_definition
from gmmf.model.factors import ObservationNodes
from gmmf.model.mixture_reader import MeasurementReader, MixtureReader
from gmmf.model.program import Program
from gmmf.model.schema import ModelSpec

_STATES_GO = {
    "prior": "the prior cannot use it. Write first({}) for its first observed value.",
    "process": "only function, derivative and the noise may use it. For a matrix that depends on the states, "
    "write function; for such a drift, derivative. A weight cannot.",
    "measurement": "only function, log_density and the noise may use it. For a matrix that depends on the "
    "states, write function; for such weights, put the whole mixture in log_density.",
}


def read_mixtures(
    spec: ModelSpec, arguments: ArgumentLayout, program: Program
) -> tuple[NoiseMixture, NoiseMixture, NoiseMixture]:
    def nodes(places: dict[str, int]) -> dict[str, int]:
        return {name: program.argument(place) for name, place in places.items()}

    def scope(key: str) -> Scope:
        names = nodes(arguments.times | arguments.inputs | arguments.parameters)
        refused = {
            name: f"{name!r} is an observation, which only log_density may use. Elsewhere, list it under "
            f"inputs too; in the prior, write first({name})."
            for name in spec.observations
        }
        refused |= {name: f"{name!r} is a state, and {_STATES_GO[key].format(name)}" for name in spec.states}
        if key != "prior":
            return Scope(names, {}, refused, spec.definitions)
        del names["dt"]
        refused["dt"] = "the prior comes before any step, so it has no dt. Use a parameter."
        return Scope(names, nodes(arguments.firsts), refused, spec.definitions)

    _check_definitions(spec, program)
    states = tuple(spec.states)
    prior, process = (
        MixtureReader(key, len(states), states, program, scope(key)).read(
            getattr(spec, key), getattr(spec.switching, key, None)
        )
        for key in ("prior", "process")
    )
    observed, uniforms = nodes(arguments.observed), nodes(arguments.uniforms)
    columns = {name: ObservationNodes(observed[name], uniforms[name]) for name in spec.observations}
    reader = MeasurementReader(
        "measurement",
        len(columns),
        states,
        program,
        scope("measurement"),
        observations=columns,
        angles=spec.angles,
        parameters=nodes(arguments.parameters),
    )
    return prior, process, reader.read(spec.measurement, spec.switching.measurement)


def _check_definitions(spec: ModelSpec, program: Program) -> None:
    """Each must make sense somewhere, though nothing uses it yet."""
    scratch = Program(program.tables)
    known = dict.fromkeys(
        ["t", "dt", *spec.states, *spec.observations, *spec.inputs, *spec.parameters], scratch.argument(0)
    )
    anywhere = Scope(known, known, {}, spec.definitions)
    for name in spec.definitions:
        parse_definition(name, scratch, anywhere)
