"""The simulator that the flags describe: emulators of runs, a function or a program, with or without a budget."""

from __future__ import annotations

import os
import re
import shlex
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchppk_emulators import GPEmulator

from ..campaigns.expensive import Expensive
from ..campaigns.program import Program
from ..campaigns.workers.cluster import connect
from ..files.grids import read_grid
from ..files.study import Study
from .functions import MODULE
from .options import habits_of
from .reading import Results

__all__ = ["emulate", "placeholders", "with_budget"]

_PLACEHOLDER = re.compile(r"\{([^{}\n]+)\}")


def emulate(study: Study, results: list[Results], bounds: dict[str, Any], device: str | None) -> list[GPEmulator]:
    assert study.runs is not None
    log = [name for name, entry in bounds.items() if isinstance(entry, tuple) and "log" in entry]
    controls = [name for name in study.x if name in study.runs]
    emulators = []
    for result in results:
        runs = study.runs.loc[result.values.index]
        x, theta = runs[controls] if controls else None, runs[study.parameters]
        if result.grid:
            emulator = GPEmulator.fit(x, theta, result.values.to_numpy(), along=result.grid, log=log, device=device)
        else:
            emulator = GPEmulator.fit(x, theta, result.values, log=log, device=device)
        emulators.append(emulator)
    return emulators


def placeholders(arguments: Namespace) -> list[str]:
    """Each ``{name}`` in the program's command and input files."""
    files = [path for name in arguments.input for path in (Path(name), *Path(name).rglob("*")) if path.is_file()]
    texts = [arguments.program or "", *(path.read_text("utf-8", errors="replace") for path in files)]
    return [name for text in texts for name in _PLACEHOLDER.findall(text)]


def with_budget(function: Any, arguments: Namespace, stack: ExitStack) -> Expensive:
    """``function`` is None for a program. ``stack`` ends the workers."""
    executor, workers = _executor(arguments, stack)
    simulator = _program(arguments) if function is None else function
    expensive = Expensive(simulator, arguments.budget, arguments.journal, executor=executor, along=_along(arguments))
    expensive.batch = max(expensive.batch, workers)
    return expensive


def _program(arguments: Namespace) -> Program:
    command = arguments.program.replace("\\", "\\\\") if os.name == "nt" else arguments.program
    return Program(shlex.split(command), arguments.timeout, inputs=arguments.input, output=arguments.output)


def _along(arguments: Namespace) -> list[str] | dict[str, Any] | None:
    if not any(source for _, source in arguments.along):
        return [name for names, _ in arguments.along for name in names] or None
    if not all(source for _, source in arguments.along):
        raise ValueError("Give every --along a file of its values, or none.")
    grids = [read_grid(names, source, habits_of(arguments).decimal) for names, source in arguments.along]
    return {name: values for grid in grids for name, values in grid.items()}


def _executor(arguments: Namespace, stack: ExitStack) -> tuple[Any, int]:
    """It, and how many runs it makes at a time."""
    if arguments.scheduler:
        client = stack.enter_context(connect(arguments.scheduler))
        sys.modules.pop(MODULE, None)  # so that the function travels whole: the workers cannot import its file
        return client, sum(client.nthreads().values())
    if arguments.workers > 1:
        return stack.enter_context(ThreadPoolExecutor(arguments.workers)), arguments.workers
    return None, 1
