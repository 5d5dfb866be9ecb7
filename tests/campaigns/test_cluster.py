"""Each cluster here is started by the test, on the loopback address."""

import os
import socket
import sys
import threading
import time
from functools import partial

import pytest

from torchppk.campaigns import workers as module

from .helpers import RUNS, eventually, made, note_pid, pids, running

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
LOCAL = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, local_directory=folder, **LOCAL) as started:
        yield started


@pytest.fixture
def client(cluster):
    with module.connect(cluster.scheduler_address) as connected:
        yield connected


def crashes(x, theta):
    time.sleep(0.05)
    if theta[0] == 2:
        os._exit(139)
    return theta[0]


def endless(x, theta, folder):
    if theta[0] > 0:
        note_pid(folder)
        time.sleep(60)
    return theta[0]


def test_a_crash_fails_no_neighbour(client):
    workers = client.run(os.getpid)
    results = made(crashes, client.get_executor())
    assert "status 139" in results.pop(2)
    assert results == {0: 0, 1: 1, 3: 3, 4: 4, 5: 5}
    assert client.run(os.getpid) == workers


def asks_for_the_worker(x, theta):
    return distributed.get_worker().state.nthreads


def test_a_function_that_needs_the_worker_runs_in_it(client):
    assert made(asks_for_the_worker, client.get_executor()) == dict.fromkeys(range(6), 2)


def cancel(client):
    client.cancel([distributed.Future(key, client) for key in list(client.futures)])


@pytest.mark.parametrize(("upset", "message"), [(cancel, "was cancelled"), (distributed.Client.close, "is closed")])
def test_an_upset_is_explained_and_ends_the_solvers(upset, message, client, tmp_path):
    results = {}

    def meddle():
        eventually(lambda: len(pids(tmp_path)) == 2)
        upset(client)

    thread = threading.Thread(target=meddle)
    thread.start()
    with pytest.raises(RuntimeError, match=message):
        made(partial(endless, folder=tmp_path), client.get_executor(), results=results, settled=False)
    thread.join()
    assert results == {0: 0}
    assert eventually(lambda: not running(tmp_path), 10)


def test_a_client_that_is_closed_already(client):
    client.close()
    with pytest.raises(RuntimeError, match="is closed"):
        made(crashes, client.get_executor())


def test_a_cluster_with_no_workers_says_so_and_then_gives_up(monkeypatch, caplog):
    monkeypatch.setattr(module, "_COUNT_EVERY", 0.05)
    monkeypatch.setattr(module, "_EMPTY_LIMIT", 0.3)
    with (
        distributed.LocalCluster(n_workers=0, **LOCAL) as empty,
        distributed.Client(empty) as client,
        pytest.raises(RuntimeError, match="had no workers"),
    ):
        made(crashes, client.get_executor(), RUNS[:1])
    assert caplog.text.count("has no workers") == 1


def test_an_address_with_no_scheduler(monkeypatch):
    monkeypatch.setattr(module, "_ANSWER", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ValueError, match="No Dask scheduler answers"), module.connect(address):
            pass
