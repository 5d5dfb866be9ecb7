"""An append-only file of planned and finished runs, one JSON object a line. See docs/file-formats.md."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from torchppk_emulators.shared.archive import write_atomically

__all__ = ["Journal", "Run"]

VERSION = 1

Run = tuple[float, ...]
"""The controls, then the parameters."""


class Journal:
    """``inputs`` name the entries of a run. ``simulator`` describes what makes the runs."""

    def __init__(self, path: str | PathLike[str], inputs: Sequence[str], outputs: int, simulator: str) -> None:
        self.path, self._inputs, self._outputs = Path(path), len(inputs), outputs
        self.planned: dict[Run, None] = {}
        self.finished: dict[Run, list[float]] = {}
        self.failed: dict[Run, str] = {}
        head = {"format": "torchppk-runs", "version": VERSION, "inputs": list(inputs), "outputs": outputs}
        if not self.path.exists() or not self.path.stat().st_size:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self.path, _line({**head, "simulator": simulator}))
        first, *lines = self.path.read_bytes().splitlines()
        self.simulator = self._check_head(first, head)
        for number, line in enumerate(lines, start=2):
            if not line.strip().endswith(b"}"):
                continue  # blank, or cut short by a crash, in which case its run is still pending
            try:
                self._note(json.loads(line))
            except (KeyError, TypeError, ValueError):
                raise ValueError(f"Line {number} of the journal {self.path} is no run. Mend or remove it.") from None

    def _check_head(self, line: bytes, wanted: dict[str, Any]) -> str:
        try:
            head = json.loads(line.decode("utf-8-sig"))
            ours, newer = head["format"] == wanted["format"], head["version"] > VERSION
        except (ValueError, KeyError, TypeError):
            ours = newer = False
        if not ours:
            raise ValueError(f"{self.path} exists but is no journal of runs in UTF-8. Name another file.")
        if newer:
            raise ValueError(f"{self.path} has format version {head['version']}, which is newer. Upgrade torchppk.")
        if any(head.get(key) != wanted[key] for key in ("inputs", "outputs")):
            raise ValueError(
                f"The journal {self.path} holds runs of {head.get('inputs')} with {head.get('outputs')} output(s), "
                f"but this problem has {wanted['inputs']} with {wanted['outputs']}. Name another file."
            )
        return str(head.get("simulator"))

    def _note(self, entry: dict[str, Any]) -> None:
        run = tuple(map(float, entry["run"]))
        if len(run) != self._inputs or ("y" in entry and len(entry["y"]) != self._outputs):
            raise ValueError
        if not all(map(math.isfinite, [*run, *entry.get("y", ())])):
            raise ValueError
        self.planned[run] = None
        self.failed.pop(run, None)
        if "y" in entry:
            self.finished[run] = list(map(float, entry["y"]))
        elif "error" in entry:
            self.failed[run] = str(entry["error"])

    def _append(self, entries: list[dict[str, Any]]) -> None:
        with self.path.open("a+b") as file:
            file.seek(-1, os.SEEK_END)
            torn = file.read(1) != b"\n"
            file.write(b"\n" * torn + b"".join(map(_line, entries)))
            file.flush()
            os.fsync(file.fileno())
        for entry in entries:
            self._note(entry)

    @property
    def pending(self) -> list[Run]:
        return [run for run in self.planned if run not in self.finished and run not in self.failed]

    def plan(self, runs: Iterable[Sequence[float]]) -> None:
        self._append([{"run": list(run)} for run in runs])

    def record(self, run: Run, outcome: list[float] | str) -> None:
        """``outcome`` is the outputs, or why there are none."""
        self._append([{"run": list(run), "error" if isinstance(outcome, str) else "y": outcome}])


def _line(entry: dict[str, Any]) -> bytes:
    """Braces inside are escaped, so that only a whole line ends in one."""
    return json.dumps(entry)[:-1].replace("}", "\\u007d").encode() + b"}\n"
