"""Making runs without the cost of a calibration."""

import os
import time
from pathlib import Path

import torch

from torchppk.campaigns.function_runner import FunctionRunner
from torchppk.campaigns.runs import Output, RunLayout
from torchppk.campaigns.workers import make_runs
from torchppk.problem.axes import Axis
from torchppk.problem.placement import Placement
from torchppk_emulators.shared.codings import Coding

RUNS = [(1.0, float(k)) for k in range(6)]


def layout(along=(), responses=("y",), coding=None):
    """One control, t in [0, 2], and one parameter, k."""
    return RunLayout(["t"], [Axis(0, 2)], [coding or Coding()], list(along), None, ["k"], list(responses))


def solver_of(function, settled=True):
    solver = FunctionRunner(function, layout(), Placement.beside(torch.zeros(1)))
    solver.settled = settled
    return solver


def made(function, executor, runs=RUNS, results=None, settled=True):
    """For each run's k, its value or why it failed."""
    results = {} if results is None else results

    def record(run, outcome):
        results[run[1]] = outcome.values.item() if isinstance(outcome, Output) else outcome.reason

    make_runs(solver_of(function, settled), runs, executor, record)
    return results


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def note_pid(folder, pid=None):
    Path(folder, f"pid-{pid or os.getpid()}").touch()


def pids(folder):
    return [int(path.name.removeprefix("pid-")) for path in Path(folder).glob("pid-*")]


def running(folder):
    """Of the processes noted in the folder, those that still run. It needs Linux."""
    alive = []
    for pid in pids(folder):
        try:
            if "zombie" not in Path(f"/proc/{pid}/status").read_text():
                alive.append(pid)
        except OSError:
            continue
    return alive
