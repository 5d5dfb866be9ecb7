"""What the commands share: messages, the user's Python function, and care for existing files."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

from torchppk_emulators.shared.names import hint

from ..files.writing import csv_text, write_csv

__all__ = ["check_target", "emit_table", "say", "show", "users_function"]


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
    """Before any work: make the folder of the file ``path``, which must be none of the ``inputs``."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"Cannot write the file {path}: it is a folder.")
    if target.exists() and any(name and Path(name).exists() and target.samefile(name) for name in inputs):
        raise ValueError(f"{path} is an input, and would be overwritten. Name another place for the output.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot make the folder {target.parent}: {error.strerror}.") from None


@contextmanager
def users_function(reference: str | None) -> Iterator[Any]:
    """The object ``FILE.py:NAME``. Meanwhile it can import its neighbours, and what it prints goes to stderr."""
    if reference is None:
        yield None
        return
    file, _, name = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location("_torchppk_simulator", file)
    if spec is None or spec.loader is None:
        raise ValueError(f"--simulator must be FILE.py:NAME, as in model.py:simulate, not {reference!r}.")
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}.")
    folder = str(Path(file).resolve().parent)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            try:
                spec.loader.exec_module(module)
            except (Exception, SystemExit) as error:
                raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from None
            if not hasattr(module, name):
                known = [key for key, value in vars(module).items() if callable(value)]
                raise ValueError(f"{file} has no function {name!r}. {hint(name, known) if known else ''}")
            yield getattr(module, name)
    finally:
        sys.path.remove(folder)
        del sys.modules[spec.name]
