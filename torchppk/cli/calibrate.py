"""``torchppk calibrate``: read the tables, make the simulator, calibrate, and print and write the results."""

from __future__ import annotations

import itertools
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchppk_emulators.shared.names import fold

from ..calibration import calibrate
from ..comparison import compare
from ..diagnostics.label_checks import differs_by_level
from ..files.cells import listing
from ..files.study import Study
from ..files.writing import json_text
from ..fit import Fit
from ..report import summary
from ..simulators.derivatives import no_graph
from .console import check_target, say, show
from .inputs import read_options, read_study
from .user_simulator import (
    check_positions,
    choose_rows,
    columns_asked_for,
    describe_positions,
    emulate,
    placeholders,
    users_function,
    with_budget,
)

__all__ = ["run"]

_SAVED_FIT = "fit.ppk"
_WRITTEN = ("report.html", "result.json", "predictions.csv", _SAVED_FIT)


def run(arguments: Namespace, preface: str | None = None) -> None:
    """Run the command. ``preface`` is a note on the tables, which is put before the results."""
    with ExitStack() as stack:
        function = stack.enter_context(users_function(arguments.simulator))
        asked_for = columns_asked_for(function)
        names = [key for key in asked_for if isinstance(key, str)]
        study, results = read_study(arguments, names + placeholders(arguments))
        _check_targets(arguments)
        if function is not None:
            study = choose_rows(function, study, arguments)
        options = read_options(arguments, study)
        by_position = function is not None and not names and not arguments.control and study.x.shape[1] > 1
        if by_position:
            study.notes.append(describe_positions(study))
        _describe(study, arguments)
        simulator: Any = function
        if results:
            simulator = emulate(study, results, options.get("bounds", {}), arguments.device)
        elif arguments.budget is not None:
            simulator = with_budget(function, arguments, stack)
        x = None if study.x.columns.empty else study.x
        if study.specimens is not None:
            x = study.x.assign(**{study.specimens.name: study.specimens})
        if arguments.compare:
            comparison = compare(simulator, x, study.y, **options)
            fit = comparison[arguments.method]
        else:
            fit = calibrate(simulator, x, study.y, method=arguments.method, **options)
        if study.specimens is None:
            fit.warnings += check_positions(fit, simulator, study, options, asked_for) if by_position else []
            fit.warnings += _unused_labels(fit, study)
        _locate_outliers(fit, study, arguments)
        result = fit.to_dict()
        if arguments.compare:
            result["comparison"] = comparison.to_dict()
        result |= {"roles": study.roles, "notes": [preface, *study.notes] if preface else study.notes}
        _write(fit, result, arguments)
    _print(result, preface, arguments)


def _check_targets(arguments: Namespace) -> None:
    inputs = [*arguments.field, arguments.runs, *arguments.outputs, *(source for _, source in arguments.along)]
    inputs += [arguments.covariance, arguments.journal, arguments.simulator, *arguments.input]
    targets = [Path(arguments.out, name) for name in _WRITTEN] if arguments.out else []
    for target in filter(None, [*targets, arguments.save]):
        check_target(target, inputs)


def _describe(study: Study, arguments: Namespace) -> None:
    if not arguments.runs:
        for entries in (arguments.bounds, arguments.start, arguments.prior):
            listed = {fold(name) for name, role in study.roles.items() if role == "parameter"}
            for name, _ in entries:
                if name is not None and fold(name) not in listed:
                    study.roles.setdefault(name, "parameter")
    say("Columns: " + "; ".join(f"{name}: {role}" for name, role in study.roles.items()))
    for note in study.notes:
        say(note)


def _unused_labels(fit: Fit, study: Study) -> list[str]:
    """Warn of the first ignored column, such as the specimens' names, between whose levels the residuals differ."""
    solution = fit._solution
    if len(study.unused) != len(solution.problem.data.y):
        return []
    with no_graph():
        checks = (
            differs_by_level(solution, str(name), labels.fillna("").to_numpy(str))
            for name, labels in study.unused.items()
        )
        return list(itertools.islice(itertools.chain.from_iterable(checks), 1))


def _locate_outliers(fit: Fit, study: Study, arguments: Namespace) -> None:
    """Say where the outliers are in the file, since the fit's own warning counts only the rows that were used."""
    positions = [int(position) for position in fit.outliers]
    if positions and len(arguments.field) == 1:
        note = f"In {arguments.field[0]}, the outliers are in row {listing(study.y.index[positions])}."
        study.notes.append(note)
        say(note)


def _write(fit: Fit, result: dict[str, Any], arguments: Namespace) -> None:
    if arguments.save:
        fit.save(arguments.save)
        say(f"Saved the fit to {arguments.save}.")
    if arguments.out:
        fit.save(Path(arguments.out, _SAVED_FIT))
        fit._write_report(result, arguments.out, folder=True)
        say(f"Wrote {', '.join(_WRITTEN)} in {arguments.out}.")


def _print(result: dict[str, Any], preface: str | None, arguments: Namespace) -> None:
    if arguments.json:
        show(json_text(result))
        return
    show("\n\n".join(filter(None, [preface, summary.as_text(result)])))
    if arguments.compare:
        show("\n" + summary.comparison_text(result["comparison"]))
