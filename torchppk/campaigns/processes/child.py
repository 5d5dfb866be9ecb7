"""Calling a function in a child process, so that a crash takes nothing else with it and the call can be stopped."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

import torch

from ..outcomes import Abandoned, Failure, Outcome, Wanted
from .guard import Guard, allow_for_shutdown, describe_status

__all__ = ["call_in_child"]

_GLANCE = 0.1  # seconds between looks at whether the run is still wanted
_KILLED = -9  # SIGKILL comes from outside, as when memory runs short, so the run may not be to blame
_STARTING = threading.Lock()  # a fork must not inherit the pipes that another thread is setting up


def call_in_child(call: Callable[[], Outcome], wanted: Wanted) -> Outcome:
    """The outcome of ``call()``. A crash is a failure, but a child that was killed gets a second chance."""
    result = _attempt(call, wanted)
    if result == _KILLED:
        result = _attempt(call, wanted)
    if isinstance(result, int):
        allow_for_shutdown(result)
        return Failure(f"it crashed its process, which {describe_status(result)}")
    return result


def _attempt(call: Callable[[], Outcome], wanted: Wanted) -> Outcome | int:
    """The outcome, or else the status with which the child ended."""
    if not wanted():
        raise Abandoned
    with contextlib.ExitStack() as reaping, contextlib.ExitStack() as guarding:
        with _STARTING:
            guard = guarding.enter_context(Guard())
            receiver, sender = multiprocessing.Pipe(duplex=False)
            reaping.enter_context(receiver)
            with sender:
                child = _start(call, sender)
            reaping.callback(child.join)
            reaping.callback(child.kill)
            assert child.pid is not None
            guard.watch(child.pid)
        return _wait(child, receiver, wanted)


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
    """The whole life of the child."""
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


def _wait(child: BaseProcess, receiver: Connection, wanted: Wanted) -> Outcome | int:
    while True:
        status = child.exitcode  # before the pipe, since a child may answer and end between the two looks
        if receiver.poll(_GLANCE):
            try:
                return receiver.recv()
            except (EOFError, OSError):
                child.join(_GLANCE)
        if status is not None:
            return status
        if not wanted():
            raise Abandoned
