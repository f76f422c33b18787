"""The share of a run in parts that falls to the client and the scheduler, with two worker processes.

The model is M, and it needs 13 GB of disk.
This process is the client. Start-up is what a run of 100 rows costs, and is taken off.
"""

import gc
import shutil
import time
from contextlib import closing
from statistics import median

import numpy as np
import psutil
from running import cluster, judge, measure, prepare, run_call, same_numbers, scratch, table_of
from workloads import model_m

import gmmf
from gmmf_flows.loading import load_job

TRACKS, STEPS = 20_000, 200


def cpu(processes):
    return sum(sum(psutil.Process(process.pid).cpu_times()[:2]) for process in processes)


def clocks(scheduler, workers):
    return np.array([time.process_time(), cpu([scheduler]), cpu(workers), time.perf_counter()])


with scratch():
    prepare(model := model_m("mixtures"), tracks=(TRACKS, STEPS), some=(500, STEPS))
    frame = table_of(gmmf.open_tracks("tracks.nc", model_m()))
    frame.to_csv("tracks.csv", index=False)
    frame[:100].to_csv("tiny.csv", index=False)
    measure(run_call("some.nc", "some-result.nc"))
    with cluster(2, own_cache=False) as (address, scheduler, workers):

        def costs(data):
            before = clocks(scheduler, workers)
            with closing(load_job(model, [data], "out", parts=True, scheduler=address)) as job:
                job.filter(scheduler=address)
                job.write()
                job.summarise()
            return clocks(scheduler, workers) - before

        costs("some.nc")
        judge(same_numbers("out", "some-result.nc"), "the workers' parts equal a local run's file")
        gc.freeze()  # As the command does.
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
