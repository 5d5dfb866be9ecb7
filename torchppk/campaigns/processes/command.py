"""Running one command, with a time limit and under guard."""

from __future__ import annotations

import contextlib
import os
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from ..outcomes import STDERR, Abandoned, Wanted
from .guard import Guard, allow_for_shutdown, describe_status

__all__ = ["STDOUT", "last_line", "run_command"]

STDOUT = "stdout.txt"

_GLANCE = 0.1  # seconds between looks at whether the run is still wanted
_TAIL = 65_536  # bytes: enough for a line of 2,500 numbers, without reading a long log


def run_command(command: Sequence[str], cwd: str | Path, logs: Path, timeout: float, wanted: Wanted) -> None:
    """What the command prints goes to two files in the folder ``logs``. It raises unless the command succeeds."""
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
        status = _wait(process, timeout, wanted)
    if status:
        allow_for_shutdown(status)
        complaint = last_line(logs / STDERR) or last_line(logs / STDOUT)
        raise RuntimeError(f"the program {describe_status(status)}: {complaint}")


def _wait(process: subprocess.Popen[bytes], timeout: float, wanted: Wanted) -> int:
    deadline = time.monotonic() + timeout
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(min(_GLANCE, timeout))
        if not wanted():
            raise Abandoned
        if time.monotonic() >= deadline:
            raise TimeoutError(f"the program passed its time limit of {timeout:g} s")


def last_line(path: Path) -> str:
    """The last line of a file that is not blank."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _TAIL, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()
    return lines[-1].strip() if lines else ""
