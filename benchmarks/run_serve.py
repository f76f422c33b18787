"""`gmmf serve` with a server of its own, and `gmmf run` on embedded servers, as a new user meets them."""

import re
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pandas as pd
import psutil
import xarray as xr
from running import GMMF, judge, measure, run_call, same_numbers, scratch, wait_for

from gmmf_flows import examples


def logged(text):
    return Path("log").read_text().count(text)


def running(processes):
    return [process for process in processes if process.is_running() and process.status() != "zombie"]


@contextmanager
def serving():
    call = [*GMMF, "serve", "model.toml", "inbox", "-o", "out", "--interval", "5"]
    with Path("log").open("w") as log, subprocess.Popen(call, stdout=log, stderr=log) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGTERM)


def embedded():
    calls = [[*GMMF, "run", "model.toml", "all.csv", "-o", f"{name}.nc"] for name in "ab"]
    pair = [subprocess.Popen(call, stdout=subprocess.DEVNULL) for call in calls]
    fine = [process.wait() for process in pair] == [0, 0] and same_numbers("a.nc", "all.nc")
    judge(fine, "two runs that start together on a new Prefect database both finish")


def served():
    first = frame.groupby("trajectory").cumcount() < 30
    Path("inbox").mkdir()
    with serving() as process:
        frame[first].to_csv("inbox/monday.csv", index=False)
        Path("inbox/bad.csv").write_text("no tracks here\n")
        judge(wait_for(lambda: logged("Wrote") == 1), "the schedule fires, and a file becomes a result")
        stamp = Path("out/result.nc").stat().st_mtime_ns
        idle = wait_for(lambda: logged("Nothing new")) and Path("out/result.nc").stat().st_mtime_ns == stamp
        judge(idle and logged("Refused") == 1, "the next run does no work again, on the bad file either")
        frame[~first].to_csv("inbox/tuesday.csv", index=False)
        joined = wait_for(lambda: logged("Wrote") == 2) and same_numbers("out/result.nc", "all.nc")
        judge(joined, "two daily files give the numbers of their concatenation")
        children = psutil.Process(process.pid).children(recursive=True)
        sockets = [one for child in running(children) for one in child.net_connections()]
        hosts = {end.ip for one in sockets for end in (one.laddr, one.raddr) if end}
        judge(hosts == {"127.0.0.1"}, f"its sockets are on {sorted(hosts)}")
    judge(
        process.returncode == 0 and wait_for(lambda: not running(children), 10),
        "SIGTERM stops it and its server",
    )
    print(Path("log").read_text()[-1500:])


def has_run_in(state):
    address = re.search(r"http://127\S+/api", Path("log").read_text())[0]
    query = {"flow_runs": {"state": {"type": {"any_": [state]}}}}
    return httpx.post(f"{address}/flow_runs/count", json=query, timeout=60, trust_env=False).json()


def killed(when):
    """SIGKILL `serve` and all that it started, once a run is in the state `when`, and so holds the slot."""
    shutil.copy("out/result.nc", "before.nc")
    later = frame.assign(trajectory=frame.trajectory.astype(str) + when)
    later.to_csv(f"inbox/{when}.csv", index=False)
    with serving() as process:
        seen = wait_for(lambda: logged("/api.") and has_run_in(when))
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    judge(
        seen and same_numbers("out/result.nc", "before.nc"),
        f"a kill while {when} leaves the result as it was",
    )
    with serving():
        wrote = wait_for(lambda: logged("Wrote"))
    before, after = xr.load_dataset("before.nc"), xr.load_dataset("out/result.nc")
    grown = after.sizes["trajectory"] > before.sizes["trajectory"]
    holds = wrote and grown and after.sel(trajectory=before.trajectory).equals(before)
    judge(holds, "after a restart the next run goes ahead, and keeps what was stored")


with scratch():
    shutil.copy(examples.folder() / "manoeuvre.toml", "model.toml")
    frame = pd.read_csv(examples.folder() / "manoeuvre.csv")
    frame.to_csv("all.csv", index=False)
    measure(run_call("all.csv", "all.nc"))
    embedded()
    served()
    killed("PENDING")
    killed("RUNNING")
