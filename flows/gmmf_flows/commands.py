"""The work of each command. Those that can warn, or have a trajectory fail, return an exit status."""

import os
import tomllib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

import gmmf
from gmmf.engine.arrays.added_rows import OFF_GRID_NOTE
from gmmf.engine.filtering.dispatch import ensure_compiled
from gmmf.engine.jobs.run_summary import UNEVEN_TIMES_NOTE
from gmmf.errors import GmmfError
from gmmf.plurals import format_count
from gmmf.result.atomic import check_output, replacing
from gmmf.result.failures import check_name, check_netcdf_output
from gmmf.result.variables import check_stages
from gmmf_flows import examples as shipped
from gmmf_flows import terminal
from gmmf_flows.listener import Listener, listening

SOME_FAILED, WARNED = 3, 4
_DEMO_IMPORTS = (
    "gmmf.analysis.plots",
    "gmmf_flows.run",
    "matplotlib.pyplot",
    "scipy.stats",
    "netCDF4",
    "h5py",
)

terminal.show_warnings_as_notes()


def parse_changes(texts: list[str]) -> dict[str, Any]:
    """Turn the NAME=VALUE texts of `--set` into a dict for `Model.updated`."""
    changes = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise GmmfError(f"--set {text}: write NAME=VALUE, as in --set reduction.threshold=1e-3.")
        changes[name] = _parse_value(value)
    return changes


def _parse_value(text: str) -> Any:
    """Read text as a number if it is one, then as a TOML value, and otherwise keep it as text."""
    for read in (int, float, lambda text: tomllib.loads(f"value = {text}")["value"]):
        try:
            return read(text)
        except ValueError:
            continue
    return text


def _load_changed_model(path: str, changes: list[str]) -> gmmf.Model:
    """Read a model file, and apply the texts of `--set` to it."""
    return gmmf.load_model(path).updated(parse_changes(changes))


@contextmanager
def _server_and_kernels(model: gmmf.Model | None, preload: Sequence[str] = ()) -> Iterator[None]:
    """Provide a Prefect server, and compile the kernels for `model` while it starts.

    `model` is None if a cluster will do the filtering. Compiling takes longer than the server's start, so the
    modules in `preload` are imported during the wait too.
    """
    with ThreadPoolExecutor(1) as pool:
        compiled = model and pool.submit(ensure_compiled, model, 0, announce=terminal.announce_compiling)
        from gmmf_flows.server import recording_server

        with recording_server():
            for name in preload:
                import_module(name)
            if compiled:
                compiled.result()
            yield


def demo(output: str, *, prefect: bool) -> int:
    """Simulate the manoeuvre example into the folder `output`, smooth it, and draw the result.

    The run is a Prefect flow if `prefect` is true. Return its exit status.
    """
    folder = Path(output)
    model = next(path for path in shipped.copy("manoeuvre", folder) if path.suffix == ".toml")
    data, result, picture = (str(folder / name) for name in ("tracks.nc", "result.nc", "result.png"))
    loaded = gmmf.load_model(model)
    with _server_and_kernels(loaded, _DEMO_IMPORTS) if prefect else nullcontext():
        ensure_compiled(loaded, 0, announce=terminal.announce_compiling)
        tracks = gmmf.simulate(loaded, trajectories=20, steps=120, seed=1)
        gmmf.save(tracks, data)
        terminal.print_output(f"Simulated {data}. Now: gmmf run {model} {data} -o {result} --smooth")
        status = run(str(model), [data], result, [], prefect=prefect, smooth=True)
    import xarray as xr

    from gmmf.analysis.plots import save_overview

    with replacing(picture) as temporary:
        save_overview(xr.load_dataset(result), temporary, truth=tracks["truth"])
    terminal.print_output(f"Drew {picture}.")
    return status


def examples(name: str | None, folder: str) -> None:
    """List the shipped examples, or copy the one called `name` into `folder`."""
    if name is None:
        terminal.print_table(list(shipped.descriptions().items()))
        terminal.print_status("", "`gmmf examples NAME DIR` copies one.")
    else:
        terminal.print_output(*(f"Wrote {path}." for path in shipped.copy(name, Path(folder))))


def check(path: str, data: list[str], changes: list[str], *, accuracy: bool, matrices: bool) -> None:
    """Print what the model at `path` holds after the `changes` of `--set`, and how any `data` is read.

    `matrices` also prints the model's matrices, and `accuracy` the error of the approximation on the data.
    """
    from gmmf_flows import checking

    if accuracy and not data:
        raise GmmfError("--accuracy is measured on data. Name some files after the model.")
    model = _load_changed_model(path, changes)
    checking.show_model(path, model)
    if matrices:
        checking.show_matrices(model)
    if data:
        source = checking.show_data(data, model)
        if accuracy:
            checking.show_accuracy(source, model)


def simulate(path: str, output: str, like: list[str], changes: list[str], **options: Any) -> None:
    """Draw tracks from the model at `path`, and write them to `output`."""
    from gmmf.read.paths import expand_paths

    model = _load_changed_model(path, changes)
    files = expand_paths(like) if like else []
    check_netcdf_output(output, [path, *files])
    tracks = gmmf.simulate(model, like=gmmf.open_tracks(files, model) if like else None, **options)
    gmmf.save(tracks, output)
    rows = format_count(tracks.sizes["step"], "row")
    terminal.print_output(f"Wrote {output}: {tracks.sizes['trajectory']:,} x {rows}.")


def run(
    path: str,
    data: list[str],
    output: str,
    changes: list[str],
    *,
    prefect: bool,
    smooth: bool,
    resume: str | None = None,
    strict: bool = False,
    parts: bool = False,
    **execution: Any,
) -> int:
    """Filter `data` with the model at `path` into `output`, and print the run's summary.

    The stages run as a Prefect flow, or directly if `prefect` is false. `execution` holds `workers` and
    `scheduler`. `resume` is an earlier result to append to, and `parts` writes a folder of parts. Return the
    exit status, which with `strict` also reports warnings.
    """
    from gmmf.engine.jobs.loading import check_run
    from gmmf.engine.parallel.executor import Executor
    from gmmf_flows.loading import load_job

    # A mistake in the call should not wait for a server to start.
    model = _load_changed_model(path, changes)
    check_name(output)
    check_run(model, data, output, smooth=smooth, parts=parts)
    Executor(**execution)
    options: dict[str, Any] = {"smooth": smooth, "resume": resume, "parts": parts}
    with terminal.progress("Smoothing" if smooth else "Filtering") as progress:
        if prefect:
            local_model = None if execution.get("scheduler") else model
            with _server_and_kernels(local_model), listening(Listener(terminal.announce_compiling, progress)):
                from gmmf_flows.run import run as flow

                summary = flow(path, data, output, changes=parse_changes(changes), **options, **execution)
        else:
            with closing(
                load_job(model, data, output, scheduler=execution.get("scheduler"), **options)
            ) as job:
                job.filter(compiling=terminal.announce_compiling, progress=progress, **execution)
                job.write()
                summary = job.summarise()
    terminal.print_notes(summary.notes)
    terminal.print_output(*summary.lines)
    if summary.failed:
        return SOME_FAILED
    has_wrong_steps = not model.uses_dt and {UNEVEN_TIMES_NOTE, OFF_GRID_NOTE} & set(summary.notes)
    return WARNED if strict and (summary.warned or has_wrong_steps) else 0


def fit(path: str, data: list[str], output: str, strict: bool, **options: Any) -> int:
    """Fit the model at `path` to `data`, write it to `output`, and print the estimates.

    Return the exit status, which with `strict` reports a fit that did not converge.
    """
    from gmmf.fitting.fit import FitOptions, fit_source
    from gmmf.fitting.job import MAX_INLINE_TRACKS, FitJob, format_status, format_tables

    def write_and_print(fitted: Any) -> None:
        """Write the fitted model and print its values, all of them if they could not be written."""
        written = []
        try:
            written = job.write(fitted)
        finally:
            for rows in format_tables(fitted, MAX_INLINE_TRACKS if written else None):
                terminal.print_output(*terminal.align_columns(rows), "")
            terminal.print_output(*format_status(fitted), *(f"Wrote {name}." for name in written))

    checked, job = FitOptions(**options), FitJob(path, data, output)
    terminal.print_notes(job.source.notes)
    with terminal.progress("Fitting") as progress:

        def show_progress(text: str) -> None:
            """Show `text`, on the best values so far, as the label of the progress bar."""
            progress.label = f"Fitting: {text}"
            progress(0, None)

        def salvage(fitted: Any) -> None:
            """Keep the best values so far when an interrupt or an error ends the search."""
            progress.stop()
            write_and_print(fitted)

        fitted = fit_source(
            job.source,
            job.model,
            checked,
            salvage,
            compiling=terminal.announce_compiling,
            progress=show_progress,
        )
    write_and_print(fitted)
    return WARNED if strict and not fitted.converged else 0


def trials(study: str, output: str, prefect: bool, **execution: Any) -> int:
    """Run the study file into `output`, as a flow if `prefect` or else directly, and print its table."""
    from gmmf.study import run_study
    from gmmf.study.design import StudyDesign

    StudyDesign(study)  # A mistake in the study should not wait for a server to start.
    check_netcdf_output(output, [study])
    with terminal.progress("Trials") as progress:
        if prefect:
            from gmmf_flows.server import recording_server
            from gmmf_flows.trials import trials as flow

            with recording_server(), listening(Listener(terminal.announce_compiling, progress)):
                summary = flow(study, output, **execution)
        else:
            summary = run_study(
                study, output, compiling=terminal.announce_compiling, progress=progress, **execution
            )
    if rows := summary.table():
        terminal.print_table([list(rows[0]), *([row.get(name, "") for name in rows[0]] for row in rows)])
    terminal.print_notes(summary.notes)
    terminal.print_output(f"Wrote {output}.")
    return SOME_FAILED if summary.failed else 0


def serve(
    path: str,
    inbox: str,
    output: str,
    cron: str | None,
    interval: float | None,
    changes: list[str],
    **options: Any,
) -> None:
    """Check the call, and then serve the inbox flow on its schedule until a signal comes."""
    from gmmf.engine.parallel.executor import Executor
    from gmmf.resume.earlier import check_resumable
    from gmmf.resume.inbox import Inbox
    from gmmf_flows.deployment import schedule_of, serve_until_stopped

    Executor(options["workers"], options["scheduler"])
    schedule = schedule_of(cron, interval)
    check_stages(_load_changed_model(path, changes), options["smooth"])
    folders = Inbox(Path(inbox), Path(output), parts=options["parts"])
    if folders.earlier:
        check_resumable(folders.earlier)  # Every run would fail, in a log that nobody may read.
    paths = {
        "model": os.path.abspath(path),
        "inbox": os.path.abspath(inbox),
        "output": os.path.abspath(output),
    }
    serve_until_stopped(folders, schedule, paths | {"changes": parse_changes(changes)} | options)


def report(result: str, output: str) -> None:
    """Write the HTML report of a run's or a study's result."""
    from gmmf.report import write_report

    check_output(output, [result])
    write_report(result, output)
    terminal.print_output(f"Wrote {output}.")


def export(result: str, output: str) -> None:
    """Write a result in the format that the suffix of `output` names."""
    from gmmf.analysis.export.writing import write_export

    stage = write_export(result, output)
    terminal.print_output(f"Wrote {output}, with the {stage} estimates.")
