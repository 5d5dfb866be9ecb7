"""Running a command in a child process, so that it can be stopped and cannot outlive the campaign.

Each child gets a session of its own, which a guardian process (``guardian.py``) ends even if this process is killed.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from . import guardian
from .runs import STDERR, Abandoned, Wanted

__all__ = ["POLL", "STDOUT", "Guard", "allow_for_shutdown", "describe_status", "last_line", "run_command"]


STDOUT = "stdout.txt"

POLL = 0.1  # seconds between checks of whether the run is still wanted
_TAIL = 65_536  # bytes read from a log's end: enough for a line of 2,500 numbers
_SHUTDOWN_LAG = 0.5  # seconds by which the calibration may hear of a shutdown later than its solvers do
_SHUTDOWN_SIGNALS = (1, 2, 15)  # SIGHUP, SIGINT and SIGTERM
_SHELL_OFFSET = 128  # a shell reports death by signal n as the status 128 + n


class Guard:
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


def allow_for_shutdown(status: int) -> None:
    """A batch system signals all the processes of a job. Let the calibration hear it before a run is blamed."""
    if -status in _SHUTDOWN_SIGNALS or status - _SHELL_OFFSET in _SHUTDOWN_SIGNALS:
        time.sleep(_SHUTDOWN_LAG)


def describe_status(status: int) -> str:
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
        Guard() as guard,
    ):
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, cwd=cwd, start_new_session=True
        )
        reaping.callback(process.wait)
        reaping.callback(process.kill)  # for Windows, where the guard does not
        guard.watch(process.pid)
        status = _wait_for_command(process, timeout, wanted)
    if status:
        allow_for_shutdown(status)
        complaint = last_line(logs / STDERR) or last_line(logs / STDOUT)
        raise RuntimeError(f"the program {describe_status(status)}: {complaint}")


def _wait_for_command(process: subprocess.Popen[bytes], timeout: float, wanted: Wanted) -> int:
    deadline = time.monotonic() + timeout
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(min(POLL, timeout))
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
