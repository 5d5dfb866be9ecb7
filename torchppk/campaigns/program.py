"""An external program as a simulator."""

from __future__ import annotations

import contextlib
import math
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import IO

from torchppk_emulators.shared.names import hint

__all__ = ["Program"]

_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_TAIL = 65_536  # bytes of output that are read


class Program:
    """A command that is run once for each setting and θ, with no shell. Wrap it in :class:`Expensive`.

    The last line that it prints must hold the output: a number for each response.

    Args:
        arguments: The program and its arguments. ``{name}`` stands for a control or a parameter, and
            ``{{`` and ``}}`` for literal braces.
        timeout: Seconds after which a run is killed, with its children, and counts as failed.
        cwd: The folder to run in.

    Example:
        >>> Program(["./solver", "--load", "{load}", "--friction={friction}"], timeout=600)
    """

    def __init__(
        self, arguments: Sequence[str | PathLike[str]], timeout: float = 3600, cwd: str | PathLike[str] | None = None
    ) -> None:
        if isinstance(arguments, str) or not arguments:
            raise ValueError('arguments must be a list such as ["./solver", "{x}"]. No shell reads them.')
        if not 0 < timeout < math.inf:
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self.arguments, self.timeout = [str(argument) for argument in arguments], timeout
        self.cwd = os.path.abspath(cwd or ".")

    def check(self, names: Sequence[str], needed: Sequence[str]) -> None:
        """Each placeholder must be one of ``names``, and each of ``needed`` must have one."""
        used = [m[1] for argument in self.arguments for m in _PLACEHOLDER.finditer(argument) if m[1] is not None]
        for name in used:
            if name not in names:
                raise ValueError(
                    f"The program's placeholder {{{name}}} is no control or parameter. {hint(name, names)}"
                )
        for name in needed:
            if name not in used:
                raise ValueError(
                    f"The program is never told {name!r}. Add the placeholder {{{name}}} to its arguments."
                )

    def run(self, values: Mapping[str, float]) -> list[float]:
        """One run. It raises if the program fails."""

        def fill(match: re.Match[str]) -> str:
            return match[0][0] if match[1] is None else repr(float(values[match[1]])).removesuffix(".0")

        command = [_PLACEHOLDER.sub(fill, argument) for argument in self.arguments]
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, cwd=self.cwd, start_new_session=True
            )
            try:
                code = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                raise TimeoutError(f"the program passed its time limit of {self.timeout:g} s") from None
            finally:
                _stop(process)
            line, complaint = _last_line(out), _last_line(err)
        if code:
            raise RuntimeError(f"the program ended with status {code}: {complaint or line}")
        try:  # Fortran writes 1.5D+00
            return [float(word.lower().replace("d", "e")) for word in re.split(r"[\s,;]+", line)]
        except ValueError:
            raise ValueError(f"the program's last line must hold numbers only, but it is {line[:200]!r}") from None


def _stop(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        with contextlib.suppress(AttributeError, OSError):  # Windows has no process groups
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()


def _last_line(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
    return (file.read().decode(errors="replace").strip().splitlines() or [""])[-1].strip()
