"""The user's Python function: loading it, and what its source shows of the columns that it takes."""

from __future__ import annotations

import ast
import importlib.util
import inspect
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from torchppk_emulators.shared.names import hint

__all__ = ["MODULE", "columns_asked_for", "users_function"]

MODULE = "_torchppk_simulator"
"""The name under which the user's file is imported."""


@contextmanager
def users_function(reference: str | None) -> Iterator[Any]:
    """The object ``FILE.py:NAME``. Meanwhile it can import its neighbours, and what it prints goes to stderr."""
    if reference is None:
        yield None
        return
    file, _, name = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location(MODULE, file)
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
        sys.modules.pop(MODULE, None)


def columns_asked_for(function: Any) -> list[str | int]:
    """Each name in ``x["t"]`` and each position in ``x[:, 0]``, where ``x`` is the function's first argument."""
    try:
        x = next(iter(inspect.signature(function).parameters))
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (TypeError, ValueError, OSError, SyntaxError, StopIteration):  # it has no source of its own
        return []
    keys = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript) and ast.unparse(node.value) == x:
            last = node.slice.elts[-1] if isinstance(node.slice, ast.Tuple) else node.slice
            keys += last.elts if isinstance(last, ast.List) else [last]
    return [key.value for key in keys if isinstance(key, ast.Constant) and isinstance(key.value, str | int)]
