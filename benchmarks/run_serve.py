"""`gmmf serve` with a server of its own, and `gmmf run` on embedded servers, as a new user meets them."""

import shutil
import signal
import subprocess
from pathlib import Path

import pandas as pd
import psutil
from running import GMMF, judge, measure, run_call, same_numbers, scratch, wait_for

from gmmf_flows import examples


def logged(text):
    return Path("log").read_text().count(text)


def running(processes):
    return [process for process in processes if process.is_running() and process.status() != "zombie"]


def embedded():
    calls = [[*GMMF, "run", "model.toml", "all.csv", "-o", f"{name}.nc"] for name in "ab"]
    pair = [subprocess.Popen(call, stdout=subprocess.DEVNULL) for call in calls]
    fine = [process.wait() for process in pair] == [0, 0] and same_numbers("a.nc", "all.nc")
    judge(fine, "two runs that start together on a new Prefect database both finish")


def served():
    first = frame.groupby("trajectory").cumcount() < 30
    Path("inbox").mkdir()
    call = [*GMMF, "serve", "model.toml", "inbox", "-o", "out", "--interval", "5"]
    with Path("log").open("w") as log, subprocess.Popen(call, stdout=log, stderr=log) as process:
        try:
            frame[first].to_csv("inbox/monday.csv", index=False)
            Path("inbox/bad.csv").write_text("no tracks here\n")
            judge(wait_for(lambda: logged("Wrote") == 1), "the schedule fires, and a file becomes a result")
            stamp = Path("out/result.nc").stat().st_mtime_ns
            idle = (
                wait_for(lambda: logged("Nothing new")) and Path("out/result.nc").stat().st_mtime_ns == stamp
            )
            judge(idle and logged("Refused") == 1, "the next run does no work again, on the bad file either")
            frame[~first].to_csv("inbox/tuesday.csv", index=False)
            joined = wait_for(lambda: logged("Wrote") == 2) and same_numbers("out/result.nc", "all.nc")
            judge(joined, "two daily files give the numbers of their concatenation")
            children = psutil.Process(process.pid).children(recursive=True)
            sockets = [one for child in running(children) for one in child.net_connections()]
            hosts = {end.ip for one in sockets for end in (one.laddr, one.raddr) if end}
            judge(hosts == {"127.0.0.1"}, f"its sockets are on {sorted(hosts)}")
        finally:
            process.send_signal(signal.SIGTERM)
    judge(
        process.returncode == 0 and wait_for(lambda: not running(children), 10),
        "SIGTERM stops it and its server",
    )
    print(Path("log").read_text()[-1500:])


with scratch():
    shutil.copy(examples.folder() / "manoeuvre.toml", "model.toml")
    frame = pd.read_csv(examples.folder() / "manoeuvre.csv")
    frame.to_csv("all.csv", index=False)
    measure(run_call("all.csv", "all.nc"))
    embedded()
    served()
