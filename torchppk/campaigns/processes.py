"""Running a command or a function in a child process, so that it can be stopped and cannot outlive the campaign.

Each child gets a session of its own, which a guardian process (``guardian.py``) ends even if this process is killed.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Self

import torch

from . import guardian
from .runs import STDERR, Abandoned, Failure, Outcome, Wanted

__all__ = ["STDOUT", "call_in_child", "last_line", "run_command"]


STDOUT = "stdout.txt"

_POLL = 0.1  # seconds between checks of whether the run is still wanted
_TAIL = 65_536  # bytes read from a log's end: enough for a line of 2,500 numbers
_KILLED = -9  # SIGKILL comes from outside, as when memory runs short, so the run may not be to blame
_STARTING = threading.Lock()  # a fork must not inherit the pipes that another thread is setting up
_SHUTDOWN_LAG = 0.5  # seconds by which the calibration may hear of a shutdown later than its solvers do
_SHUTDOWN_SIGNALS = (1, 2, 15)  # SIGHUP, SIGINT and SIGTERM
_SHELL_OFFSET = 128  # a shell reports death by signal n as the status 128 + n


class _Guard:
    """Ends the session that it watches when the ``with`` block ends, or when this process dies, however it does.

    Windows has no sessions, and there a guard does nothing.
    """

    def __init__(self) -> None:
        self._leader: int | None = None
        self._guardian: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        if os.name == "posix":
            self._guardian = subprocess.Popen(
                [sys.executable, "-I", "-S", guardian.__file__, str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,  # out of reach of a signal to our group
            )
        return self

    def watch(self, leader: int) -> None:
        """``leader`` is a child process that has a session of its own."""
        self._leader = leader
        if self._guardian is not None and self._guardian.stdin is not None:
            self._guardian.stdin.write(str(leader).encode())

    def __exit__(self, *_: object) -> None:
        if self._guardian is None:
            return
        with self._guardian:  # if we are interrupted here, its pipe closes and it finishes the work
            if self._leader is not None:
                guardian.end_session(self._leader)
            self._guardian.kill()


def _allow_for_shutdown(status: int) -> None:
    """A batch system signals all the processes of a job. Let the calibration hear it before a run is blamed."""
    if -status in _SHUTDOWN_SIGNALS or status - _SHELL_OFFSET in _SHUTDOWN_SIGNALS:
        time.sleep(_SHUTDOWN_LAG)


def _describe_status(status: int) -> str:
    """Say how a process ended, as in "ended with status 1"."""
    if status >= 0:
        return f"ended with status {status}"
    return f"ended with status {status} ({signal.strsignal(-status)})"


def run_command(command: Sequence[str], cwd: str | Path, logs: Path, timeout: float, wanted: Wanted) -> None:
    """Run a command, and raise unless it succeeds. What it prints goes to two files in the folder ``logs``."""
    with (
        (logs / STDOUT).open("wb") as out,
        (logs / STDERR).open("wb") as err,
        contextlib.ExitStack() as reaping,
        _Guard() as guard,
    ):
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, cwd=cwd, start_new_session=True
        )
        reaping.callback(process.wait)
        reaping.callback(process.kill)  # for Windows, where the guard does not
        guard.watch(process.pid)
        status = _wait_for_command(process, timeout, wanted)
    if status:
        _allow_for_shutdown(status)
        complaint = last_line(logs / STDERR) or last_line(logs / STDOUT)
        raise RuntimeError(f"the program {_describe_status(status)}: {complaint}")


def _wait_for_command(process: subprocess.Popen[bytes], timeout: float, wanted: Wanted) -> int:
    deadline = time.monotonic() + timeout
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(min(_POLL, timeout))
        if not wanted():
            raise Abandoned
        if time.monotonic() >= deadline:
            raise TimeoutError(f"the program passed its time limit of {timeout:g} s")


def last_line(path: Path) -> str:
    """Return the file's last line that is not blank."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _TAIL, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()
    return lines[-1].strip() if lines else ""


def call_in_child(call: Callable[[], Outcome], wanted: Wanted) -> Outcome:
    """Return ``call()``, made in a child process. A crash is a failure, but a killed child is tried once more."""
    result = _attempt(call, wanted)
    if result == _KILLED:
        result = _attempt(call, wanted)
    if isinstance(result, int):
        _allow_for_shutdown(result)
        return Failure(f"it crashed its process, which {_describe_status(result)}")
    return result


def _attempt(call: Callable[[], Outcome], wanted: Wanted) -> Outcome | int:
    """Return the outcome, or else the status with which the child ended."""
    if not wanted():
        raise Abandoned
    with contextlib.ExitStack() as reaping, contextlib.ExitStack() as guarding:
        with _STARTING:
            guard = guarding.enter_context(_Guard())
            receiver, sender = multiprocessing.Pipe(duplex=False)
            reaping.enter_context(receiver)
            with sender:
                child = _start(call, sender)
            reaping.callback(child.join)
            reaping.callback(child.kill)
            assert child.pid is not None
            guard.watch(child.pid)
        return _wait_for_child(child, receiver, wanted)


def _can_fork() -> bool:
    """A fork starts at once, with all that the worker has loaded. But macOS, CUDA and JAX do not survive one."""
    return sys.platform == "linux" and not torch.cuda.is_initialized() and "jax" not in sys.modules


def _start(call: Callable[[], Outcome], sender: Connection) -> BaseProcess:
    child: BaseProcess
    if _can_fork():
        child = multiprocessing.get_context("fork").Process(target=_serve, args=(call, sender), daemon=False)
    else:
        pickler = sys.modules.get("cloudpickle", pickle)  # Dask's, which also takes lambdas and closures
        packed = partial(_unpack_and_call, pickler.dumps(call))
        child = multiprocessing.get_context("spawn").Process(target=_serve, args=(packed, sender), daemon=False)
    # A daemon, such as Dask's worker, may have no children lest it orphan them. The guard sees to that.
    worker = multiprocessing.current_process()
    was_daemon, worker.daemon = worker.daemon, False
    try:
        # From a new thread, since OpenMP hangs in the fork of a thread that has used it.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(child.start).result()
    finally:
        worker.daemon = was_daemon
    return child


def _unpack_and_call(packed: bytes) -> Outcome:
    return pickle.loads(packed)()


def _serve(call: Callable[[], Outcome], sender: Connection) -> None:
    """Make the call and send its outcome back. This is all that the child does."""
    try:
        if os.name == "posix":
            os.setsid()
            signal.set_wakeup_fd(-1)  # it belongs to the worker's event loop
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        try:
            outcome = call()
        except BaseException as error:
            outcome = Failure.of(error)
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):  # it is missing or closed
                stream.flush()
        sender.send(outcome)
    finally:
        os._exit(0)  # the exit handlers are the worker's


def _wait_for_child(child: BaseProcess, receiver: Connection, wanted: Wanted) -> Outcome | int:
    while True:
        status = child.exitcode  # before the pipe, since a child may answer and end between the two looks
        if receiver.poll(_POLL):
            try:
                return receiver.recv()
            except (EOFError, OSError):
                child.join(_POLL)
        if status is not None:
            return status
        if not wanted():
            raise Abandoned
