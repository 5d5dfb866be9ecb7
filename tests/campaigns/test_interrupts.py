"""A forked copy of this process makes runs, and is sent a signal."""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

import pytest

from torchppk import Program
from torchppk.campaigns.journal import Journal, sole_use
from torchppk.campaigns.program import ProgramRunner
from torchppk.campaigns.workers import make_runs

from .helpers import RUNS, eventually, layout, made, note_pid, pids, running, solver_of

if sys.platform != "linux":
    pytest.skip("it forks, and reads /proc", allow_module_level=True)

FORK = multiprocessing.get_context("fork")
EXECUTORS = {
    "serial": lambda: None,
    "threads": partial(ThreadPoolExecutor, 1),
    "processes": partial(ProcessPoolExecutor, 1, FORK),
}
# The first run ends at once. The second starts a helper in a process group of its own, and waits.
SCRIPT = """
import os, subprocess, sys
if sys.argv[2] != "0":
    helper = subprocess.Popen(["sleep", "60"], process_group=0)
    for pid in (os.getpid(), helper.pid):
        open(sys.argv[1] + "/pid-" + str(pid), "w")
    helper.wait()
print(1)
"""


def program(folder):
    return ProgramRunner(Program([sys.executable, "-S", "-c", SCRIPT, folder, "{k}"]), layout(), ["k"], folder / "runs")


def starts_a_helper(x, theta, folder):
    if theta[0] > 0:
        helper = subprocess.Popen(["sleep", "60"])
        note_pid(folder, helper.pid)
        note_pid(folder)
        helper.wait()
    return 1


def function(folder):
    return solver_of(partial(starts_a_helper, folder=folder))


def work(solver, way, folder):
    os.setsid()
    tempfile.tempdir = str(folder)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with sole_use(folder / "journal"):
        journal = Journal(folder / "journal", layout(), "solver")
        try:
            make_runs(solver, RUNS, EXECUTORS[way](), journal.record)
        except KeyboardInterrupt:
            os._exit(130)


@contextmanager
def calibration(solver, way, folder):
    process = FORK.Process(target=work, args=(solver, way, folder))
    process.start()
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # a pool's idle workers
        process.join()


def recorded(folder):
    with sole_use(folder / "journal"):
        journal = Journal(folder / "journal", layout(), "solver")
    return list(journal.finished), list(journal.failed)


def ended_by(process, number):
    eventually(lambda: process.exitcode is not None)
    return process.exitcode == (130 if number == signal.SIGINT else -number)


@pytest.mark.parametrize(
    ("make", "way", "number"),
    [
        (program, "serial", signal.SIGINT),
        (program, "serial", signal.SIGKILL),
        (program, "threads", signal.SIGTERM),
        (program, "processes", signal.SIGHUP),
        (program, "processes", signal.SIGKILL),
        (function, "processes", signal.SIGINT),
        (function, "processes", signal.SIGKILL),
    ],
)
def test_no_solver_outlives_the_calibration(make, way, number, tmp_path):
    with calibration(make(tmp_path), way, tmp_path) as process:
        assert eventually(lambda: len(running(tmp_path)) == 2 and '"y": [' in (tmp_path / "journal").read_text())
        with pytest.raises(RuntimeError, match="in use"):
            recorded(tmp_path)
        os.kill(process.pid, number)
        assert ended_by(process, number)
        assert eventually(lambda: not running(tmp_path), 10)
        assert recorded(tmp_path) == (RUNS[:1], [])
        assert len(pids(tmp_path)) == 2


def test_a_shutdown_that_reaches_the_solver_first_fails_no_run(tmp_path):
    with calibration(program(tmp_path), "threads", tmp_path) as process:
        assert eventually(lambda: len(running(tmp_path)) == 2)
        for pid in pids(tmp_path):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        time.sleep(0.1)
        os.kill(process.pid, signal.SIGTERM)
        assert ended_by(process, signal.SIGTERM)
    assert recorded(tmp_path) == (RUNS[:1], [])


def waits_for_a_file(x, theta, folder):
    note_pid(folder)
    return eventually((folder / "go").exists)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_run_that_finishes_during_an_interrupt_is_kept(number, tmp_path):
    with calibration(solver_of(partial(waits_for_a_file, folder=tmp_path)), "threads", tmp_path) as process:
        assert eventually(lambda: pids(tmp_path))
        os.kill(process.pid, number)
        time.sleep(0.5)
        (tmp_path / "go").touch()
        assert ended_by(process, number)
    assert recorded(tmp_path) == (RUNS[:1], [])


@pytest.mark.parametrize(("way", "signals"), [("serial", 1), ("threads", 2)])
def test_a_function_can_be_left_unfinished(way, signals, tmp_path):
    with calibration(solver_of(partial(waits_for_a_file, folder=tmp_path)), way, tmp_path) as process:
        assert eventually(lambda: pids(tmp_path))
        for _ in range(signals):
            os.kill(process.pid, signal.SIGTERM)
            time.sleep(0.5)
        assert ended_by(process, signal.SIGTERM)
    assert recorded(tmp_path) == ([], [])


def test_the_users_own_handler_is_left_alone_and_ours_are_removed():
    heard, hangup = [], signal.getsignal(signal.SIGHUP)
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    try:
        results = made(lambda x, theta: signal.raise_signal(signal.SIGTERM) or 1, None)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(results) == len(heard) == 6 and signal.getsignal(signal.SIGHUP) == hangup
