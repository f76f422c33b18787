"""The share of a run in parts that falls to the client and the scheduler, with two worker processes.

The model is M. Start-up is what the same command costs on 100 rows, and is taken off.
"""

import shutil
import time
from statistics import median

import psutil
from running import cluster, judge, measure, prepare, run_call, same_numbers, scratch, table_of
from workloads import model_m

import gmmf

TRACKS, STEPS = 10_000, 200


def cpu(processes):
    return sum(sum(psutil.Process(process.pid).cpu_times()[:2]) for process in processes)


with scratch():
    prepare(model_m("mixtures"), tracks=(TRACKS, STEPS), some=(500, STEPS))
    frame = table_of(gmmf.open_tracks("tracks.nc", model_m()))
    frame.to_csv("tracks.csv", index=False)
    frame[:100].to_csv("tiny.csv", index=False)
    measure(run_call("some.nc", "some-result.nc"))
    with cluster(2, own_cache=False) as (address, scheduler, workers):

        def costs(data):
            before = cpu([scheduler]), cpu(workers)
            client = measure(run_call(data, "out", "--parts", "--scheduler", address))
            return client.cpu_seconds, cpu([scheduler]) - before[0], cpu(workers) - before[1], client.seconds

        costs("some.nc")
        judge(same_numbers("out", "some-result.nc"), "the workers' parts equal a local run's file")
        for suffix in ("nc", "csv"):
            start_up = [
                median(each) for each in zip(*(costs(f"tiny.{suffix}") for _ in range(3)), strict=True)
            ]
            whole = costs(f"tracks.{suffix}")
            client, told, work, seconds = (a - b for a, b in zip(whole, start_up, strict=True))
            share = (client + told) / work
            figures = f"client {client:.2f} s and scheduler {told:.2f} s of CPU, workers {work:.1f} s"
            judge(share < 0.03, f"from {suffix}: {figures}, a share of {share:.2%}, in {seconds:.1f} s")
            shutil.rmtree("out")
        before = cpu([scheduler])
        time.sleep(10)
        print(f"Idle, the scheduler takes {(cpu([scheduler]) - before) / 10:.1%} of a core.")
