"""The commands' arguments and options. Their work is in `commands`, so that `gmmf --help` imports nothing
slow.
"""

import atexit
import gc
import os
import signal
import sys
from functools import cache
from typing import Annotated, Any

import typer
from typer import Argument, Option

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 2 bad call, model or data; 3 some trajectories failed; "
    "4 a warning, under --strict; 1 anything else.",
)

Model = Annotated[str, Argument(metavar="MODEL", help="The model, a TOML file.")]
Data = Annotated[list[str], Argument(metavar="DATA...", help="Files of tracks, or globs of them.")]
Output = Annotated[str, Option("--output", "-o", metavar="FILE", help="The file to write.")]
Smooth = Annotated[bool, Option("--smooth", help="Also estimate each row from its whole trajectory.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Change a parameter, or a setting like reduction.threshold."),
]
Workers = Annotated[int | None, Option(min=1, metavar="N", help="Threads. By default, one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A dask.distributed scheduler to work on.")]
Parts = Annotated[
    bool, Option("--parts", help="Write a folder of NetCDF parts, to which later runs only add.")
]
NoPrefect = Annotated[bool, Option("--no-prefect", help="Call the stages directly, which starts sooner.")]


@cache
def _commands() -> Any:
    """Import and return the module `commands`, with the garbage collector paused."""
    # Searching the imported modules for garbage, as they load and again at exit, would be a quarter of a
    # short run.
    gc.disable()
    from gmmf.result.no_flock import prepare_hdf5
    from gmmf_flows import commands

    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)
    # The first NetCDF file settles HDF5's locking for the rest, which may be on another file system.
    prepare_hdf5(*{os.path.dirname(argument) for argument in sys.argv[1:]})
    return commands


def _show_version(asked: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if asked:
        from importlib.metadata import version

        print(f"gmmf {version('gmmf')}")
        raise typer.Exit


@app.callback()
def gmmf(
    _: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Gaussian mixture filtering and smoothing of many tracks. Start with `gmmf demo`."""


@app.command()
def demo(
    output: Annotated[str, Option("--output", "-o", metavar="DIR", help="The folder to write in.")] = "demo",
    no_prefect: NoPrefect = False,
) -> None:
    """Simulate tracks, smooth them, and draw the result."""
    raise typer.Exit(_commands().demo(output, prefect=not no_prefect))


@app.command()
def examples(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="The example to copy.")] = None,
    folder: Annotated[str, Argument(metavar="[DIR]", help="The folder to copy it to.")] = ".",
) -> None:
    """List the example models, or copy one to start from."""
    _commands().examples(name, folder)


@app.command()
def check(
    model: Model,
    data: Annotated[list[str] | None, Argument(metavar="[DATA...]", help="Files to read with it.")] = None,
    changes: Changes = None,
    accuracy: Annotated[
        bool, Option("--accuracy", help="Measure the error of the approximation, and suggest settings.")
    ] = False,
    matrices: Annotated[
        bool, Option("--matrices", help="Print the matrices, as its blocks made them.")
    ] = False,
) -> None:
    """Check a model, and show how it understands the data."""
    _commands().check(model, data or [], changes or [], accuracy=accuracy, matrices=matrices)


@app.command()
def simulate(
    model: Model,
    output: Output,
    trajectories: Annotated[int | None, Option(min=1, metavar="N", help="How many to draw.")] = None,
    steps: Annotated[int | None, Option(min=1, metavar="T", help="Rows in each.")] = None,
    seed: Annotated[int, Option(min=0, metavar="S", help="The same seed gives the same tracks.")] = 0,
    like: Annotated[
        list[str] | None, Option(metavar="DATA", help="Take times, inputs and gaps from this data.")
    ] = None,
    changes: Changes = None,
) -> None:
    """Draw tracks from a model, with their true states."""
    _commands().simulate(
        model, output, like or [], changes or [], trajectories=trajectories, steps=steps, seed=seed
    )


@app.command()
def run(
    model: Model,
    data: Data,
    output: Annotated[str, Option("--output", "-o", metavar="OUT", help="The file to write, or the folder.")],
    smooth: Smooth = False,
    parts: Parts = False,
    resume: Annotated[
        str | None, Option(metavar="EARLIER", help="Append to this result, which may be the output.")
    ] = None,
    changes: Changes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_prefect: NoPrefect = False,
    strict: Annotated[bool, Option("--strict", help="Exit with 4 if the run warns.")] = False,
) -> None:
    """Filter tracks into a NetCDF result."""
    options = {
        "strict": strict,
        "smooth": smooth,
        "resume": resume,
        "parts": parts,
        "workers": workers,
        "scheduler": scheduler,
    }
    raise typer.Exit(_commands().run(model, data, output, changes or [], prefect=not no_prefect, **options))


@app.command()
def fit(
    model: Model,
    data: Data,
    output: Output,
    starts: Annotated[int, Option(metavar="N", help="Search from N points, the same ones every time.")] = 1,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Then stop, and write the best values so far.")
    ] = None,
    strict: Annotated[bool, Option("--strict", help="Exit with 4 unless the fit converges.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit the parameters marked `fit`, and write the fitted model."""
    options = {"starts": starts, "time_limit": time_limit, "workers": workers, "scheduler": scheduler}
    raise typer.Exit(_commands().fit(model, data, output, strict, **options))


@app.command()
def trials(
    study: Annotated[str, Argument(metavar="STUDY", help="The study, a TOML file.")],
    output: Output,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_prefect: NoPrefect = False,
) -> None:
    """Compare filters in a Monte Carlo study."""
    raise typer.Exit(_commands().trials(study, output, not no_prefect, workers=workers, scheduler=scheduler))


@app.command()
def serve(
    model: Model,
    inbox: Annotated[str, Argument(metavar="INBOX", help="The folder that files arrive in.")],
    output: Annotated[str, Option("--output", "-o", metavar="DIR", help="The folder for the result.")],
    cron: Annotated[str | None, Option(metavar="EXPR", help="When to look, in UTC: '0 * * * *'.")] = None,
    interval: Annotated[float | None, Option(metavar="SECONDS", help="How often to look.")] = None,
    smooth: Smooth = False,
    parts: Parts = False,
    changes: Changes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Keep a result up to date with a folder, on a schedule."""
    options = {"smooth": smooth, "parts": parts, "workers": workers, "scheduler": scheduler}
    _commands().serve(model, inbox, output, cron, interval, changes or [], **options)


@app.command()
def report(
    result: Annotated[str, Argument(metavar="RESULT", help="The result of a run or a study.")],
    output: Output,
) -> None:
    """Write one HTML page about a run or a study."""
    _commands().report(result, output)


@app.command()
def export(
    result: Annotated[str, Argument(metavar="RESULT", help="The result of a run.")], output: Output
) -> None:
    """Write a result as .csv, .parquet, .geojson or .gpx."""
    _commands().export(result, output)


def main() -> None:
    """Run the command line, and turn errors and signals into messages and exit statuses."""
    received = []

    def interrupt(number: int, _: object) -> None:
        """Handle a signal: record its number, and raise KeyboardInterrupt so that the run cleans up."""
        received.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    try:
        app(prog_name="gmmf")
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGINT:
            _exit_by_signal(received[0] if received else signal.SIGINT)
        raise
    except Exception as error:
        from gmmf_flows.terminal import report_error

        sys.exit(report_error(error))


def _exit_by_signal(number: int) -> None:
    """End the process by the signal that interrupted it, now that the run has cleaned up.

    An ordinary exit would wait for the threads that are still inside a kernel.
    """
    print("Stopped.", file=sys.stderr, flush=True)
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
