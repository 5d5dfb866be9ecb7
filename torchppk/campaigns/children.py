"""Calling the user's function in a child of the worker, so that a crash fails one run and a run can be stopped.

A worker keeps its child for a whole calibration, so that what the function loads once stays loaded. A child that
crashes or is stopped is replaced. A function that turns out to need the worker itself runs there.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import multiprocessing.util
import os
import pickle
import re
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.process import BaseProcess
from typing import Any

import torch

from .processes import POLL, Guard, allow_for_shutdown, describe_status
from .runs import Abandoned, Failure, Outcome, Output, Run, Runner, Wanted

__all__ = ["call_here", "call_in_child"]


_KILLED = -9  # SIGKILL comes from outside, as when memory runs short, so the run may not be to blame
_ASKS_FOR_DASK = re.compile(r"No (workers?|global client|clients) found")  # as get_worker() and get_client() say

_LOCK = threading.Lock()  # for the two collections below, and so that no fork inherits pipes that are being set up
_idle: list[_Child] = []
_in_worker: set[str] = set()
"""The identities of the runners that need the worker itself."""


def call_here(runner: Runner, run: Run, wanted: Wanted) -> Outcome:
    """Make the run in this process."""
    try:
        return runner(run, wanted)
    except SystemExit as error:
        return Failure.of(error)


def call_in_child(runner: Runner, run: Run, wanted: Wanted) -> Outcome:
    """Make the run in this worker's child. A crash is a failure, but a killed child's run is tried once more."""
    if runner.identity in _in_worker:
        return call_here(runner, run, wanted)
    result = _attempt(runner, run, wanted)
    if result == _KILLED:
        result = _attempt(runner, run, wanted)
    if isinstance(result, int):
        allow_for_shutdown(result)
        return Failure(f"it crashed its process, which {describe_status(result)}")
    return result


def _attempt(runner: Runner, run: Run, wanted: Wanted) -> Outcome | int:
    """Return the outcome, or else the status with which the child ended."""
    if not wanted():
        raise Abandoned
    child = _child_for(runner)
    with contextlib.ExitStack() as ending:
        ending.callback(child.end)
        result = child.make(run, wanted)
        if isinstance(result, int):
            return result
        if isinstance(result, Failure) and child.may_lack_the_worker(result):
            result = call_here(runner, run, wanted)
            if isinstance(result, Output):
                _in_worker.add(runner.identity)
                return result
        ending.pop_all()
    with _LOCK:
        _idle.append(child)
    return result


def _child_for(runner: Runner) -> _Child:
    """Take an idle child of this calibration, or start one. An earlier calibration's may hold outdated code."""
    with _LOCK:
        for child in [child for child in _idle if child.identity != runner.identity or not child.is_alive()]:
            _idle.remove(child)
            child.end()
        return _idle.pop() if _idle else _Child(runner)


def _can_fork() -> bool:
    """A fork starts at once, with all that the worker has loaded. But macOS, JAX and CUDA do not survive one.

    Merely asking whether CUDA is available spoils later forks, and leaves no sign. So any GPU rules a fork out.
    """
    has_gpu = torch.cuda.is_initialized() or torch.cuda.device_count() > 0 or torch.cuda.is_available()
    return sys.platform == "linux" and not has_gpu and "jax" not in sys.modules


class _Child:
    """A process that holds a copy of ``runner``, and makes the runs that it is sent."""

    def __init__(self, runner: Runner) -> None:
        self.identity, self._is_fork, self._has_worked = runner.identity, _can_fork(), False
        with contextlib.ExitStack() as reaping, contextlib.ExitStack() as guarding:
            guard = guarding.enter_context(Guard())
            self._pipe, its_end = multiprocessing.Pipe()
            reaping.enter_context(self._pipe)
            with its_end:
                self._process = _start(runner, its_end, self._is_fork)
            reaping.callback(self._process.join)
            reaping.callback(self._process.kill)
            assert self._process.pid is not None
            guard.watch(self._process.pid)
            reaping.push(guarding.pop_all())
            # A worker that exits waits for its children, so this must also run then.
            self.end = multiprocessing.util.Finalize(None, reaping.pop_all().close, exitpriority=0)

    def is_alive(self) -> bool:
        return self._process.exitcode is None

    def make(self, run: Run, wanted: Wanted) -> Outcome | int:
        """Return the outcome, or else the status with which the child ended."""
        with contextlib.suppress(OSError):  # it has ended, as the loop will find
            self._pipe.send(run)
        while True:
            status = self._process.exitcode  # before the pipe, since a child may answer and end between the two looks
            if self._pipe.poll(POLL):
                try:
                    outcome = self._pipe.recv()
                except (EOFError, OSError):
                    self._process.join(POLL)
                else:
                    self._has_worked |= isinstance(outcome, Output)
                    return outcome
            if status is not None:
                return status
            if not wanted():
                raise Abandoned

    def may_lack_the_worker(self, failure: Failure) -> bool:
        """Whether it asked for Dask's worker, or is a new interpreter that may miss what the worker had set up."""
        return bool(_ASKS_FOR_DASK.search(failure.reason)) or not (self._is_fork or self._has_worked)


def _start(runner: Runner, pipe: Any, fork: bool) -> BaseProcess:
    child: BaseProcess
    if fork:
        child = multiprocessing.get_context("fork").Process(target=_serve, args=(runner, pipe), daemon=False)
    else:
        packed = sys.modules.get("cloudpickle", pickle).dumps(runner)  # Dask's also takes lambdas and closures
        child = multiprocessing.get_context("spawn").Process(target=_serve, args=(packed, pipe), daemon=False)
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


def _serve(runner: Any, pipe: Any) -> None:
    """Make each run that arrives, and send its outcome back. This is all that the child does."""
    try:
        if os.name == "posix":
            os.setsid()
            signal.set_wakeup_fd(-1)  # it belongs to the worker's event loop
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        while True:
            run = pipe.recv()
            try:
                runner = pickle.loads(runner) if isinstance(runner, bytes) else runner
                outcome = runner(run)
            except BaseException as error:
                outcome = Failure.of(error)
            if isinstance(outcome, Output):
                runner.learn(outcome)
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(AttributeError, OSError, ValueError):  # it is missing or closed
                    stream.flush()
            pipe.send(outcome)
    finally:
        os._exit(0)  # the exit handlers are the worker's
