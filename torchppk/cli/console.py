"""Writing to standard output, to standard error and to files, without ever overwriting an input."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from ..files.formats import locate
from ..files.writing import csv_text, write_csv

__all__ = ["check_target", "emit_table", "say", "show"]


def show(text: str, stream: TextIO | None = None) -> None:
    """Print, whatever the terminal's encoding."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(text: str) -> None:
    show(text, sys.stderr)


def emit_table(columns: Mapping[str, Sequence[Any]], path: str | None) -> None:
    if path is None:
        show(csv_text(columns).removesuffix("\n"))
    else:
        write_csv(path, columns)
        say(f"Wrote {path}.")


def check_target(path: str | Path, inputs: Iterable[str | None]) -> None:
    """Make the folder of the file ``path`` before any work is done, and check that it is none of the ``inputs``."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"Cannot write the file {path}: it is a folder.")
    sources = [locate(name)[0] for name in inputs if name]
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise ValueError(f"{path} is an input, and would be overwritten. Name another place for the output.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot make the folder {target.parent}: {error.strerror}.") from None
