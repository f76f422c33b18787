"""The output of `gmmf check`."""

import shlex

from gmmf.analysis import accuracy
from gmmf.engine.arrays.added_rows import has_uneven_steps
from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.jobs.run_summary import UNEVEN_TIMES_NOTE
from gmmf.engine.parallel import plan
from gmmf.engine.parallel.executor import count_workers
from gmmf.model import Model, vague_prior
from gmmf.model.components import Entry
from gmmf.plurals import format_count, format_trajectories
from gmmf.read.sources import open_source
from gmmf.tracks import Source
from gmmf_flows import terminal

_DISTRIBUTION_KEYS = {"distribution", "censored", "log_density"}


def show_model(path: str, model: Model) -> None:
    """Print the model's states, observations, inputs, parameters and components."""
    parameters = (
        f"{k} = {p.value:g}{' (per trajectory)' if p.per else ''}{' (to fit)' if p.fit else ''}"
        for k, p in model.spec.parameters.items()
    )
    described = {
        "states": model.states,
        "observations": model.observations,
        "inputs": model.inputs,
        "parameters": parameters,
        "process": model.process.names,
        "measurement": model.measurement.names,
        "components": [
            f"{len(model.prior.components)} in the prior, at most {model.component_slots(smooth=False)}"
        ],
    }
    terminal.print_output(f"{path} is a valid {'nonlinear' if model.nonlinear else 'linear'} model.")
    terminal.print_table(
        [(f"  {label}", text) for label, parts in described.items() if (text := ", ".join(parts))]
    )


def show_matrices(model: Model) -> None:
    """Print each component's vectors and matrices for one unit of time, as the model's blocks made them.

    An entry that depends on the data is shown as it was written.
    """
    arguments = model.arguments.without_row()
    arguments[model.arguments.times["dt"]] = 1
    values = model.program.evaluate(arguments)

    def cell(entry: Entry | None) -> str:
        """Format an entry as its number, or as its expression if the data decides its value."""
        if entry and model.arguments.constants.get(vague_prior.WIDTH) in model.program.arguments[entry.node]:
            return "vague"
        value = values[entry.node] if entry else 0
        return entry.text if entry and value != value else f"{value + 0.0:.4g}" if abs(value) > 1e-15 else "0"

    for mixture in model.noise_mixtures:
        rows = model.observations if mixture is model.measurement else model.states
        for j, component in enumerate(mixture.components):
            key = f"{mixture.key}[{j}]"
            if given := getattr(model.spec, mixture.key)[j].model_dump(
                include={*_DISTRIBUTION_KEYS, *component.arguments}, exclude_defaults=True
            ):
                terminal.print_output("", key)
                terminal.print_table([(f"  {name}", str(value)) for name, value in given.items()])
            vectors = {
                "mean" if mixture is model.prior else "offset": component.offset,
                "derivative" if component.continuous else "function": component.function,
            }
            for name, entries in vectors.items():
                if any(cell(entry) != "0" for entry in entries):
                    terminal.print_output("", f"{key}.{name}")
                    terminal.print_table(
                        [(f"  {row}", cell(entry)) for row, entry in zip(rows, entries, strict=True)]
                    )
            shown = (
                (f"{key}.{'drift' if component.continuous else 'matrix'}", component.matrix, model.states),
                (component.noise_key, component.noise, rows),
            )
            for name, matrix, columns in shown:
                if matrix:
                    terminal.print_output("", name + (", for dt = 1" if mixture is model.process else ""))
                    height = max(len(rows), 1 + max(i for i, _ in matrix))
                    labels = rows if height == len(rows) else range(height)
                    lines = [
                        (f"  {row}", *(cell(matrix.get((i, k))) for k in range(len(columns))))
                        for i, row in enumerate(labels)
                    ]
                    terminal.print_table([("", *columns), *lines])


def show_data(data: list[str], model: Model) -> Source:
    """Read the data as a run would, print what was found and assumed, and return its source."""
    source = open_source(data, model)
    _, grid_notes = plan.survey_rows(source, model, smooth=False)  # Refuses what a run would.
    uneven = [has_uneven_steps(source.read(*span), model) for span in plan.split_into_blocks(source.lengths)]
    terminal.print_output("The data can be read.")
    terminal.print_table([(f"  {label}", text) for label, text in source.describe()])
    terminal.print_notes([*source.notes, *grid_notes, *[UNEVEN_TIMES_NOTE] * any(uneven)])
    return source


def show_accuracy(source: Source, model: Model) -> None:
    """Filter a sample under tighter settings, print how far the estimates move, and suggest settings."""
    if accuracy.is_exact(model):
        terminal.print_output("The model is linear and Gaussian, so the filter is exact under any settings.")
        return
    ensure_compiled(model, 0, announce=terminal.announce_compiling)
    with terminal.progress("Trying tighter settings") as progress:
        progress(0, None)
        report = accuracy.measure(source, model, count_workers(None))
    current, best = report.refinements[0], report.suggested
    terminal.print_output(
        f"On {format_count(report.rows, 'row')} of {format_trajectories(report.trajectories)}, "
        "against the last line. The filtered means move by so many posterior standard deviations:"
    )
    lines = [("  log-likelihood", "nats off", "means, RMS", "at worst", "seconds", "settings")]
    for refinement in report.refinements:
        figures = (
            f"{refinement.nats_off:.2f}",
            f"{refinement.rms_shift:.3f}",
            f"{refinement.max_shift:.2f}",
            f"{refinement.seconds:.2f}",
        )
        lines.append(
            (
                f"  {refinement.log_likelihood:.2f}",
                *figures,
                " ".join(_settings(refinement)) or "the model's own",
            )
        )
    terminal.print_table(lines)
    if best is current:
        terminal.print_output("The model's own settings have settled.")
        return
    if len(report.refinements) > 1:
        terminal.print_output(
            f"The model's own settings are {abs(current.nats_off):.1f} nats and up to "
            f"{current.max_shift:.1f} sds out."
        )
    if best is None:
        terminal.print_output(
            "No settings were seen to settle: tighter ones would take too long, or pass a limit."
        )
    else:
        flags = shlex.join(word for setting in _settings(best) for word in ("--set", setting))
        terminal.print_output(f"The cheapest that have settled: {flags}")


def _settings(refinement: accuracy.Refinement) -> list[str]:
    """Return the settings that a refinement changes, each as KEY=VALUE."""
    return [f"{key}={value}" for key, value in refinement.changes.items()]
