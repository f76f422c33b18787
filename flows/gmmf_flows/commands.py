"""What each command does. Those that filter return their exit status."""

import os
import tomllib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

import gmmf
from gmmf.engine.filtering.passes import ensure_compiled
from gmmf.engine.jobs.run_summary import UNEVEN_TIMES_NOTE
from gmmf.errors import GmmfError
from gmmf.result.atomic import check_output, replacing
from gmmf.result.failures import check_name, check_netcdf_output
from gmmf.result.variables import check_stages
from gmmf_flows import examples as shipped
from gmmf_flows import terminal
from gmmf_flows.listener import Listener, listening

SOME_FAILED, IN_DOUBT = 3, 4
_FOR_THE_DEMO = (
    "gmmf.analysis.plots",
    "gmmf_flows.run",
    "matplotlib.pyplot",
    "scipy.stats",
    "netCDF4",
    "h5py",
)

terminal.show_warnings_as_notes()


def parse_changes(texts: list[str]) -> dict[str, Any]:
    """The values of `--set`: numbers, then anything that TOML reads, then bare text."""
    changes = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise GmmfError(f"--set {text}: write NAME=VALUE, as in --set reduction.threshold=1e-3.")
        changes[name] = _value(value)
    return changes


def _value(text: str) -> Any:
    for read in (int, float, lambda text: tomllib.loads(f"value = {text}")["value"]):
        try:
            return read(text)
        except ValueError:
            continue
    return text


def _model(path: str, changes: list[str]) -> gmmf.Model:
    return gmmf.load_model(path).updated(parse_changes(changes))


@contextmanager
def _server_and_kernels(model: gmmf.Model | None, meanwhile: Sequence[str] = ()) -> Iterator[None]:
    """A Prefect server. While it starts, the kernels compile if there is a `model` to run here.

    They take longer, so the modules of `meanwhile` are imported too.
    """
    with ThreadPoolExecutor(1) as pool:
        compiled = model and pool.submit(ensure_compiled, model, 0, announce=terminal.compiling)
        from gmmf_flows.server import some_server

        with some_server():
            for name in meanwhile:
                import_module(name)
            if compiled:
                compiled.result()
            yield


def demo(output: str, *, prefect: bool) -> int:
    folder = Path(output)
    model = next(path for path in shipped.copy("manoeuvre", folder) if path.suffix == ".toml")
    data, result, picture = (str(folder / name) for name in ("tracks.nc", "result.nc", "result.png"))
    loaded = gmmf.load_model(model)
    with _server_and_kernels(loaded, _FOR_THE_DEMO) if prefect else nullcontext():
        ensure_compiled(loaded, 0, announce=terminal.compiling)
        tracks = gmmf.simulate(loaded, trajectories=20, steps=120, seed=1)
        gmmf.save(tracks, data)
        terminal.say(f"Simulated {data}. Now: gmmf run {model} {data} -o {result} --smooth")
        status = run(str(model), [data], result, [], prefect=prefect, smooth=True)
    import xarray as xr

    from gmmf.analysis.plots import save_overview

    with replacing(picture) as temporary:
        save_overview(xr.load_dataset(result), temporary, truth=tracks["truth"])
    terminal.say(f"Drew {picture}.")
    return status


def examples(name: str | None, folder: str) -> None:
    if name is None:
        terminal.table(list(shipped.descriptions().items()))
        terminal.tell("", "`gmmf examples NAME DIR` copies one.")
    else:
        terminal.say(*(f"Wrote {path}." for path in shipped.copy(name, Path(folder))))


def check(path: str, data: list[str], changes: list[str], *, accuracy: bool, matrices: bool) -> None:
    from gmmf_flows import checking

    if accuracy and not data:
        raise GmmfError("--accuracy is measured on data. Name some files after the model.")
    model = _model(path, changes)
    checking.show_model(path, model)
    if matrices:
        checking.show_matrices(model)
    if data:
        source = checking.show_data(data, model)
        if accuracy:
            checking.show_accuracy(source, model)


def simulate(path: str, output: str, like: list[str], changes: list[str], **options: Any) -> None:
    from gmmf.read.sources import expand

    model = _model(path, changes)
    files = expand(like) if like else []
    check_netcdf_output(output, [path, *files])
    tracks = gmmf.simulate(model, like=gmmf.open_tracks(files, model) if like else None, **options)
    gmmf.save(tracks, output)
    terminal.say(f"Wrote {output}: {tracks.sizes['trajectory']:,} x {tracks.sizes['step']:,} rows.")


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
    **where: Any,
) -> int:
    from gmmf.engine.jobs.job import check_paths
    from gmmf.engine.parallel.executor import Executor
    from gmmf.resume.job import load

    # A mistake in the call should not wait for a server to start.
    model = _model(path, changes)
    check_name(output)
    check_stages(model, smooth)
    check_paths(model, data, output, parts=parts)
    Executor(**where)
    options: dict[str, Any] = {"smooth": smooth, "resume": resume, "parts": parts}
    with terminal.progress("Smoothing" if smooth else "Filtering") as progress:
        if prefect:
            here = None if where.get("scheduler") else model
            with _server_and_kernels(here), listening(Listener(terminal.compiling, progress)):
                from gmmf_flows.run import run as flow

                summary = flow(path, data, output, changes=parse_changes(changes), **options, **where)
        else:
            with closing(load(model, data, output, scheduler=where.get("scheduler"), **options)) as job:
                job.filter(compiling=terminal.compiling, progress=progress, **where)
                job.write()
                summary = job.summarise()
    terminal.note(summary.notes)
    terminal.say(*summary.lines)
    if summary.failed:
        return SOME_FAILED
    return IN_DOUBT if strict and (summary.warned or UNEVEN_TIMES_NOTE in summary.notes) else 0


def fit(path: str, data: list[str], output: str, strict: bool, **options: Any) -> int:
    from gmmf.fitting.fit import Options, fit_source
    from gmmf.fitting.job import IN_THE_MODEL, FitJob, tables, verdict

    def keep(fitted: Any) -> None:
        """Values that cannot be written are all printed."""
        written = []
        try:
            written = job.write(fitted)
        finally:
            for rows in tables(fitted, IN_THE_MODEL if written else None):
                terminal.say(*terminal.aligned(rows), "")
            terminal.say(*verdict(fitted), *(f"Wrote {name}." for name in written))

    checked, job = Options(**options), FitJob(path, data, output)
    terminal.note(job.source.notes)
    with terminal.progress("Fitting") as progress:

        def heard(text: str) -> None:
            progress.label = f"Fitting: {text}"
            progress(0, None)

        def salvage(fitted: Any) -> None:
            progress.stop()
            keep(fitted)

        fitted = fit_source(
            job.source, job.model, checked, salvage, compiling=terminal.compiling, progress=heard
        )
    keep(fitted)
    return IN_DOUBT if strict and not fitted.converged else 0


def trials(study: str, output: str, prefect: bool, **where: Any) -> int:
    from gmmf.study import run_study
    from gmmf.study.design import Design

    Design(study)  # A mistake in the study should not wait for a server to start.
    check_netcdf_output(output, [study])
    with terminal.progress("Trials") as progress:
        if prefect:
            from gmmf_flows.server import some_server
            from gmmf_flows.trials import trials as flow

            with some_server(), listening(Listener(terminal.compiling, progress)):
                summary = flow(study, output, **where)
        else:
            summary = run_study(study, output, compiling=terminal.compiling, progress=progress, **where)
    if rows := summary.table():
        terminal.table([list(rows[0]), *([row.get(name, "") for name in rows[0]] for row in rows)])
    terminal.note(summary.notes)
    terminal.say(f"Wrote {output}.")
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
    from gmmf.engine.parallel.executor import Executor
    from gmmf.resume.earlier import check_resumable
    from gmmf.resume.inbox import Inbox
    from gmmf_flows.deployment import schedule_of, serve_until_stopped

    Executor(options["workers"], options["scheduler"])
    schedule = schedule_of(cron, interval)
    check_stages(_model(path, changes), options["smooth"])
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
    from gmmf.report import write_report

    check_output(output, [result])
    write_report(result, output)
    terminal.say(f"Wrote {output}.")


def export(result: str, output: str) -> None:
    from gmmf.analysis.export.writing import write_export

    stage = write_export(result, output)
    terminal.say(f"Wrote {output}, with the {stage} estimates.")
