"""``torchppk calibrate``."""

from __future__ import annotations

import json
import os
import shlex
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchppk_emulators import GPEmulator
from torchppk_emulators.shared.names import fold

from ..calibration import calibrate
from ..campaigns.expensive import Expensive
from ..campaigns.program import Program
from ..comparison import compare
from ..files.numbers import to_number
from ..files.roles import Choices, Study, arrange
from ..files.tables import read_table
from ..fit import Fit, write_results
from ..report import summary
from .common import check_target, say, show, users_function

__all__ = ["run"]

_OUTPUTS = ("report.html", "result.json", "predictions.csv", "fit.ppk")


def _read(arguments: Namespace) -> Study:
    measured = read_table(arguments.field, arguments.response)
    runs = read_table(arguments.runs, arguments.response) if arguments.runs else None
    known = [to_number(entry, ".") for entry in arguments.noise]
    choices = Choices(
        arguments.response,
        arguments.control,
        arguments.parameter,
        arguments.ignore,
        arguments.where,
        arguments.noise if None in known else (),
        [name for name, _ in arguments.bounds],
        [name for name, _ in arguments.domain],
    )
    study = arrange(measured, runs, choices)
    if known and None not in known:
        study.noise = known[0] if len(known) == 1 else known
    if runs is None:
        study.roles |= {name: "parameter" for name, _ in arguments.bounds if name not in study.roles}
    return study


def _as_spelt(entries: list[tuple[str, Any]], names: list[str]) -> dict[str, Any]:
    """The options' names, spelt as the table spells them."""
    spelling = {fold(name): name for name in names}
    return {name if name in names else spelling.get(fold(name), name): entry for name, entry in entries}


def _simulator(arguments: Namespace, study: Study, bounds: dict[str, Any], stack: ExitStack) -> Any:
    if study.runs is not None:
        x, theta = study.runs[list(study.x)], study.runs[study.parameters]
        log = [name for name, entry in bounds.items() if isinstance(entry, tuple) and len(entry) == 3]
        done = study.runs.notna()
        return [
            GPEmulator.fit(x[done[y]], theta[done[y]], study.runs[y][done[y]], log=log, device=arguments.device)
            for y in study.y
        ]
    simulator = stack.enter_context(users_function(arguments.simulator))
    if arguments.program:
        command = arguments.program.replace("\\", "\\\\") if os.name == "nt" else arguments.program
        simulator = Program(shlex.split(command), arguments.timeout)
    if arguments.budget is None:
        return simulator
    executor = stack.enter_context(ThreadPoolExecutor(arguments.workers)) if arguments.workers > 1 else None
    expensive = Expensive(simulator, arguments.budget, arguments.journal, executor=executor)
    expensive.batch = max(expensive.batch, arguments.workers)
    return expensive


def _calibrate(
    arguments: Namespace, study: Study, simulator: Any, bounds: dict[str, Any]
) -> tuple[Fit, dict[str, Any]]:
    problem = (simulator, study.x, study.y, bounds or None, _as_spelt(arguments.domain, list(study.x)) or None)
    names = ("eta", "lam", "max_iterations", "seed", "device")
    options = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    if not arguments.compare:
        fit = calibrate(*problem, method=arguments.method, noise=study.noise, **options)
        return fit, fit.to_dict()
    comparison = compare(*problem, noise=study.noise, **options)
    fit = comparison[arguments.method]
    return fit, {**fit.to_dict(), "comparison": comparison.to_dict()}


def run(arguments: Namespace, preface: str | None = None) -> None:
    """``preface`` is a note on the tables, for the output."""
    study = _read(arguments)
    targets = [Path(arguments.out, name) for name in _OUTPUTS] if arguments.out else []
    for target in filter(None, [*targets, arguments.save]):
        check_target(
            target, [arguments.field, arguments.runs, arguments.journal, (arguments.simulator or "").rpartition(":")[0]]
        )
    say("Columns: " + "; ".join(f"{name}: {role}" for name, role in study.roles.items()))
    for note in study.notes:
        say(note)
    bounds = _as_spelt(arguments.bounds, study.parameters)
    with ExitStack() as stack:
        fit, result = _calibrate(arguments, study, _simulator(arguments, study, bounds, stack), bounds)
        result |= {"roles": study.roles, "notes": [preface, *study.notes] if preface else study.notes}
        if arguments.save:
            fit.save(arguments.save)
            say(f"Saved the fit to {arguments.save}.")
        if arguments.out:
            fit.save(targets[-1])
            write_results(fit, arguments.out, result)
            say(f"Wrote {', '.join(_OUTPUTS)} in {arguments.out}.")
    if arguments.json:
        show(json.dumps(result, indent=2))
        return
    show("\n\n".join(filter(None, [preface, summary.as_text(result)])))
    if arguments.compare:
        show("\n" + summary.comparison_text(result["comparison"]))
