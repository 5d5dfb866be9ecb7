"""An append-only file of planned and finished runs, one JSON object a line. See docs/campaigns.md."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from torchppk_emulators.shared.archive import write_atomically

from .runs import STDERR, Failure, Outcome, Output, Run, RunLayout

__all__ = ["Journal", "sole_use"]

FORMAT = "torchppk-runs"
VERSION = 2
_IN_VERSION_1: dict[str, Any] = {"along": [], "codes": {}}  # what a head of version 1 means by leaving these out


@contextmanager
def sole_use(path: Path) -> Iterator[None]:
    """Keep other calibrations off the journal. The system lifts the lock if this process dies."""
    if path.is_dir():
        raise IsADirectoryError(f"The journal {path} is a folder. Name a file.")
    if path.exists() and not os.access(path, os.W_OK):  # an archived journal, which can only be read
        yield
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(f"{path.resolve()}.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise RuntimeError(
            f"The journal {path} is in use by another calibration. Wait for that to end, or name another file."
        ) from None
    try:
        yield
    finally:
        lock.release()


class Journal:
    """The runs in the file ``path``, which is made if need be. ``simulator`` describes what makes them."""

    def __init__(self, path: Path, layout: RunLayout, simulator: str) -> None:
        self.path, self._layout = path, layout
        self.planned: dict[Run, None] = {}
        """All the runs, in the order in which they were chosen."""
        self.finished: dict[Run, Output] = {}
        self.failed: dict[Run, Failure] = {}
        if not path.exists() or not path.stat().st_size:
            write_atomically(path, _line({**_head(layout), "simulator": simulator}))
        first, *lines = path.read_bytes().splitlines()
        head = self._read_head(first)
        self._check_problem(head)
        self.simulator = str(head.get("simulator"))
        for number, line in enumerate(lines, start=2):
            self._read_line(line, number)

    @property
    def pending(self) -> list[Run]:
        return [run for run in self.planned if run not in self.finished and run not in self.failed]

    @property
    def ended(self) -> int:
        return len(self.finished) + len(self.failed)

    def plan(self, runs: Iterable[Run]) -> None:
        self._append([{"run": list(run)} for run in runs])

    def record(self, run: Run, outcome: Outcome) -> None:
        self._append([{"run": list(run), **_fields(outcome)}])

    def _read_head(self, line: bytes) -> dict[str, Any]:
        try:
            head = json.loads(line.decode("utf-8-sig"))
            ours, newer = head["format"] == FORMAT, head["version"] > VERSION
        except (ValueError, KeyError, TypeError):
            ours = newer = False
        if not ours:
            raise ValueError(f"{self.path} exists but is no journal of runs in UTF-8. Name another file.")
        if newer:
            raise ValueError(f"{self.path} has format version {head['version']}, which is newer. Upgrade torchppk.")
        return {**_IN_VERSION_1, **head}

    def _check_problem(self, head: dict[str, Any]) -> None:
        wanted = _head(self._layout)
        if any(head.get(key) != wanted[key] for key in ("inputs", "along", "outputs")):
            raise ValueError(
                f"The journal {self.path} holds runs of {_describe(head)}, but this problem has {_describe(wanted)}. "
                "Name another file."
            )
        if head["codes"] != wanted["codes"]:
            raise ValueError(
                f"In the journal {self.path} the numbers of the controls stand for {head['codes'] or 'themselves'}, "
                f"but in this problem for {wanted['codes'] or 'themselves'}. Give x the same levels (as a pandas "
                "Categorical) or first date, or name another file."
            )
        responses = head.get("responses", wanted["responses"])
        if responses != wanted["responses"] and set(responses) & set(wanted["responses"]):
            raise ValueError(
                f"The journal {self.path} holds the responses {responses}, but y has {wanted['responses']}. Give y "
                "the same columns in the same order, or name another file."
            )

    def _read_line(self, line: bytes, number: int) -> None:
        if not line.strip().endswith(b"}"):
            return  # blank, or cut short by a crash, in which case its run is still pending
        try:
            self._apply(json.loads(line))
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"Line {number} of the journal {self.path} is no run. Mend or remove it.") from None

    def _apply(self, entry: dict[str, Any]) -> None:
        run = tuple(_numbers(entry["run"], len(self._layout.inputs)).tolist())
        self.planned[run] = None
        self.failed.pop(run, None)
        if "y" in entry:
            self.finished[run] = self._output(entry)
        elif "error" in entry:
            self.failed[run] = Failure(str(entry["error"]), entry.get("folder"))

    def _output(self, entry: dict[str, Any]) -> Output:
        along, responses = len(self._layout.along), len(self._layout.responses)
        if not along:
            return Output(_numbers(entry["y"], responses))
        points = len(entry["along"][0])
        return Output(_numbers(entry["y"], responses, points).T, _numbers(entry["along"], along, points).T)

    def _append(self, entries: list[dict[str, Any]]) -> None:
        if not entries:
            return
        with self.path.open("a+b") as file:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":  # a crash tore the last line
                file.write(b"\n")
            file.write(b"".join(map(_line, entries)))
            file.flush()
            os.fsync(file.fileno())
        for entry in entries:
            self._apply(entry)


def _head(layout: RunLayout) -> dict[str, Any]:
    meanings = {name: coding.meaning() for name, coding in zip(layout.controls, layout.codings, strict=True)}
    return {
        "format": FORMAT,
        "version": VERSION,
        "inputs": layout.inputs,
        "along": layout.along_names,
        "outputs": len(layout.responses),
        "responses": layout.responses,
        "codes": {name: meaning for name, meaning in meanings.items() if meaning},
    }


def _describe(head: dict[str, Any]) -> str:
    text = f"{head.get('inputs')} with {head.get('outputs')} output(s)"
    return f"{text} along {head['along']}" if head["along"] else text


def _fields(outcome: Outcome) -> dict[str, Any]:
    if isinstance(outcome, Output):
        fields = {"y": outcome.values.T.tolist()}
        return fields if outcome.grid is None else {"along": outcome.grid.T.tolist(), **fields}
    if outcome.folder is None:
        return {"error": outcome.reason}
    return {"error": outcome.reason, "folder": outcome.folder, "stderr": str(Path(outcome.folder, STDERR))}


def _numbers(values: Any, *shape: int) -> np.ndarray:
    array = np.array(values, dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError
    return array


def _line(entry: dict[str, Any]) -> bytes:
    """Closing braces in the text of a run's line are escaped, so that only a whole line ends in one."""
    text = json.dumps(entry)
    if "run" in entry:
        text = text[:-1].replace("}", "\\u007d") + "}"
    return text.encode() + b"\n"
