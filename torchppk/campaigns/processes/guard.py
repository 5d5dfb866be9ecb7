"""Keeping a solver's process under guard, and saying how it ended."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from typing import Self

from . import guardian

__all__ = ["Guard", "allow_for_shutdown", "describe_status"]

_SHUTDOWN_LAG = 0.5  # seconds by which the calibration may hear of a shutdown later than its solvers do
_SHUTDOWN_SIGNALS = (1, 2, 15)  # SIGHUP, SIGINT and SIGTERM
_SHELL_OFFSET = 128  # a shell reports death by signal n as the status 128 + n


class Guard:
    """The session that it watches ends with the ``with`` block, or with this process, however that dies.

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


def allow_for_shutdown(status: int) -> None:
    """A batch system signals all the processes of a job. Let the calibration hear it before a run is blamed."""
    if -status in _SHUTDOWN_SIGNALS or status - _SHELL_OFFSET in _SHUTDOWN_SIGNALS:
        time.sleep(_SHUTDOWN_LAG)


def describe_status(status: int) -> str:
    """How a process ended, as in "ended with status 1"."""
    if status >= 0:
        return f"ended with status {status}"
    return f"ended with status {status} ({signal.strsignal(-status)})"
