import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
import torch

from torchppk.campaigns import children
from torchppk.campaigns.workers import make_runs

from .helpers import RUNS, eventually, made, note_pid, pids, running, solver_of

linux = pytest.mark.skipif(sys.platform != "linux", reason="it forks")
LOADED = {}


def pool(workers=2, **options):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), **options)


def crashes(x, theta):
    if theta[0] == 1:
        os._exit(139)
    if theta[0] == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return 2 * theta[0]


def killed_once(x, theta, mark):
    if not mark.exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return theta[0]


def load():
    torch.set_num_threads(2)
    LOADED["mesh"] = torch.ones(200_000).exp().log()  # large enough to start OpenMP's threads


def uses_what_was_loaded(x, theta):
    return LOADED["mesh"].exp().log().mean() * theta[0]


@linux
def test_a_crash_fails_its_own_run_alone():
    with pool() as executor:
        results = made(crashes, executor)
        assert executor.submit(abs, -1).result() == 1
    assert "status 139" in results.pop(1) and "status -9" in results.pop(3)
    assert results == {0: 0, 2: 4, 4: 8, 5: 10}


@linux
def test_a_run_that_was_killed_gets_a_second_chance(tmp_path):
    with pool(1) as executor:
        assert made(partial(killed_once, mark=tmp_path / "mark"), executor, RUNS[2:3]) == {2: 2}


@linux
def test_a_run_sees_what_its_worker_loaded_even_with_openmp():
    with pool(1, initializer=load) as executor:
        assert made(uses_what_was_loaded, executor, RUNS[2:3]) == {2: pytest.approx(2)}


def counts_its_calls(x, theta, folder):
    note_pid(folder)
    if theta[0] == 3:
        os._exit(1)
    LOADED["calls"] = LOADED.get("calls", 0) + 1
    return LOADED["calls"]


@linux
def test_a_child_keeps_its_state_until_it_crashes_or_the_calibration_changes(tmp_path):
    function = partial(counts_its_calls, folder=tmp_path)
    with pool(1) as executor:
        first, second = made(function, executor), made(function, executor, RUNS[:2])
        assert len(pids(tmp_path)) == 3 and len(running(tmp_path)) == 1
    assert "status 1" in first.pop(3)
    assert first == {0: 1, 1: 2, 2: 3, 4: 1, 5: 2} and second == {0: 1, 1: 2}
    assert eventually(lambda: not running(tmp_path), 10)


def own_pid(x, theta):
    return os.getpid()


@linux
def test_a_function_can_be_kept_in_the_worker():
    solver, outcomes = solver_of(own_pid), []
    solver.isolate = False
    with pool(1) as executor:
        make_runs(solver, RUNS[:1], executor, lambda run, outcome: outcomes.append(outcome))
        assert outcomes[0].values == executor.submit(os.getpid).result()


def needs_a_mesh(x, theta):
    if theta[0] == 1:
        os._exit(7)
    return LOADED["mesh"]


def test_with_a_gpu_the_child_is_new_and_the_worker_serves_where_it_cannot(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setitem(LOADED, "mesh", 2.5)
    solver = solver_of(needs_a_mesh)
    assert "status 7" in children.call_in_child(solver, RUNS[1], lambda: True).reason
    assert children.call_in_child(solver, RUNS[0], lambda: True).values == 2.5
    assert solver.identity in children._in_worker


def test_threads_waste_one_call_at_most_on_the_wrong_kind_of_argument():
    calls, together = [], threading.Barrier(5, timeout=20)

    def for_tensors(x, theta):
        calls.append(1)
        time.sleep(0.05)
        value = theta[0].square()
        if value > 0:
            together.wait()
        return value

    with ThreadPoolExecutor(5) as executor:
        assert made(for_tensors, executor, settled=False) == {k: k**2 for k in range(6)}
    assert len(calls) == 7


def test_a_function_that_exits_in_a_thread_has_failed():
    with ThreadPoolExecutor(1) as executor:
        assert made(lambda x, theta: sys.exit("no licence"), executor, RUNS[:1]) == {0: "SystemExit: no licence"}


def test_cancelled_runs_are_explained_and_finished_ones_kept():
    executor, results = ThreadPoolExecutor(1), {}

    def cancels_the_rest(x, theta):
        time.sleep(0.1)
        if theta[0] == 1:
            executor.shutdown(wait=False, cancel_futures=True)
            time.sleep(0.1)
        return theta[0]

    with pytest.raises(RuntimeError, match="cancelled.*resumes"):
        made(cancels_the_rest, executor, results=results)
    assert results == {0: 0, 1: 1}
    with pytest.raises(RuntimeError, match="has been shut down"):
        made(cancels_the_rest, executor)


@linux
def test_a_function_that_cannot_be_pickled_fails_no_run():
    results = {}
    with pool(1) as executor, pytest.raises(RuntimeError, match="be pickled"):
        made(lambda x, theta: 1, executor, results=results)
    assert results == {}
