"""The files that ``torchppk calibrate`` is given, as one study and the runs to emulate."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..files.bookkeeping import why_not_an_input
from ..files.grids import Grid, read_grid
from ..files.layout import Naming, NoHeader
from ..files.matrices import Matrix, read_matrix
from ..files.outputs import as_curves, as_responses
from ..files.roles import Choices
from ..files.study import Study, arrange
from ..files.tables import Habits, Table, read_table
from .options import habits_of, noise_columns, split_domain_name

__all__ = ["Results", "read_study"]


@dataclass
class Results:
    """What one emulator is fitted to."""

    values: pd.DataFrame
    """A row for each run, indexed as the study's runs are, and a column for each response or point of the grid."""
    grid: Grid


def read_study(arguments: Namespace, mentioned: Sequence[str]) -> tuple[Study, list[Results]]:
    """``mentioned`` are the names that the simulator asks for."""
    choices, habits = _choices(arguments, mentioned), habits_of(arguments)
    fields = [_read_field(source, arguments, choices, habits) for source in arguments.field]
    if not arguments.runs:
        return arrange(fields[0], None, choices), []
    wanted = [*choices.bounded, *choices.parameters, *fields[0].columns] if arguments.outputs else arguments.response
    design = read_table(arguments.runs, wanted, Naming("--run-columns", arguments.run_columns), habits)
    if not arguments.outputs:
        study = arrange(fields[0], design, choices)
        return study, _results_in_the_table(study)
    if len(fields) == 1:
        return _with_outputs(fields[0], design, arguments.outputs, arguments, choices)
    pairs = zip(fields, arguments.outputs, strict=True)
    parts = [_with_outputs(field, design, [outputs], arguments, choices) for field, outputs in pairs]
    return _side_by_side(parts, arguments.field)


def _choices(arguments: Namespace, mentioned: Sequence[str]) -> Choices:
    parameters = [name for name, _ in (*arguments.bounds, *arguments.start, *arguments.prior) if name]
    controls = [split_domain_name(name, arguments.response)[1] for name, entry in arguments.domain if entry is not None]
    return Choices(
        responses=arguments.response,
        controls=arguments.control,
        parameters=arguments.parameter,
        ignored=arguments.ignore,
        where=arguments.where,
        noise=noise_columns(arguments),
        groups=arguments.groups,
        bounded=parameters,
        ranged=[*controls, arguments.serial] if arguments.serial else controls,
        mentioned=mentioned,
        along=list(dict.fromkeys(name for names, _ in arguments.along for name in names)),
        separate_outputs=bool(arguments.outputs),
    )


def _read_field(source: str, arguments: Namespace, choices: Choices, habits: Habits) -> Table:
    try:
        return read_table(source, choices.responses, Naming("--columns", arguments.columns), habits)
    except NoHeader:
        if choices.responses:
            raise
    values = read_matrix(source, decimal=habits.decimal).values  # nothing but responses, which need no names
    rows = values.T if values.shape[1] == 1 else values.reshape(len(values), -1)
    columns = {f"y{j + 1}": ["" if np.isnan(v) else v for v in column.tolist()] for j, column in enumerate(rows.T)}
    return Table(source, columns, list(range(1, len(rows) + 1)))


def _results_in_the_table(study: Study) -> list[Results]:
    """With controls each response has its own emulator, so that a gap in one costs the others nothing."""
    assert study.runs is not None
    if study.x.columns.empty:
        return [Results(study.runs[list(study.y)], {})]
    return [Results(study.runs[[name]].dropna(), {}) for name in study.y]


def _with_outputs(
    field: Table, design: Table, sources: Sequence[str], arguments: Namespace, choices: Choices
) -> tuple[Study, list[Results]]:
    wanted = [*(choices.responses or field.columns), *choices.along]
    one_each = len(sources) == len(choices.responses)
    matrices = [
        read_matrix(source, [wanted[i], *wanted] if one_each else ["", *wanted], habits_of(arguments).decimal)
        for i, source in enumerate(sources)
    ]
    if not choices.responses:
        choices = replace(choices, responses=_likely_responses(field, design, matrices[0], choices))
    selected = deepcopy(design)  # the outputs go with the design as it was written, before any row is left out
    study = arrange(field, selected, choices)
    assert study.runs is not None
    results = []
    for i, matrix in enumerate(matrices):
        responses = [study.y.columns[i]] if one_each else list(study.y)
        if choices.along:
            grid = {field.find(name): values for name, values in _grid(arguments, i).items()}
            outputs = as_curves(matrix, design, grid, arguments.runs_in)
        else:
            outputs = as_responses(matrix, design, responses, arguments.runs_in)
        values = outputs.values * (arguments.outputs_factor or 1.0)
        frame = pd.DataFrame(values, design.lines, None if choices.along else responses)
        results.append(Results(frame.loc[study.runs.index], outputs.grid))
        study.notes += outputs.notes
    return study, results


def _likely_responses(field: Table, design: Table, matrix: Matrix, choices: Choices) -> list[str]:
    """The measured columns that the outputs name too, or else all that have no other part to play."""
    spoken_for = {field.get(name) for name in (*choices.noise, *choices.ignored, choices.groups or "")}
    spoken_for |= {field.get(name) for name, _ in choices.where}
    left = [name for name in field.columns if name not in spoken_for and not design.get(name)]
    left = [name for name in left if not why_not_an_input(field, name)]
    if not left:
        raise ValueError(f"No column of {field.source} is left to be a response. Name one with --response.")
    named = [name for name in left if matrix.place(name) is not None or matrix.transposed().place(name) is not None]
    return named or left


def _grid(arguments: Namespace, position: int) -> dict[str, np.ndarray | None]:
    """For the outputs at this ``position``. A control's values are None if no file is given for them."""
    choices: dict[str, list[np.ndarray | None]] = {}
    for names, source in arguments.along:
        grid = read_grid(names, source, habits_of(arguments).decimal) if source else {}
        for name in names:
            choices.setdefault(name, []).append(grid.get(name))
    return {name: given[position if len(given) > 1 else 0] for name, given in choices.items()}


def _side_by_side(parts: list[tuple[Study, list[Results]]], sources: Sequence[str]) -> tuple[Study, list[Results]]:
    """Experiments with no controls, as one. Each one's responses end in its number."""
    ys, sds, outputs, notes = [], [], [], []
    roles: dict[str, str] = {}
    for number, ((study, results), source) in enumerate(zip(parts, sources, strict=True), start=1):
        if not study.x.columns.empty:
            raise ValueError(f"{source} has the control {study.x.columns[0]!r}, so put the measurements in one table.")
        y = study.y.reset_index(drop=True).add_suffix(f"_{number}")
        ys.append(y)
        if study.sd is not None:
            sds.append(pd.DataFrame(np.broadcast_to(study.sd, y.shape)))
        outputs.append(results[0].values.add_suffix(f"_{number}"))
        roles |= {f"{name}_{number}" if name in study.y else name: role for name, role in study.roles.items()}
        notes += [*study.notes, f"The responses of {source} end in _{number}."]
    y = pd.concat(ys, axis=1)
    sd = pd.concat(sds, axis=1).to_numpy() if sds else None
    joined = replace(parts[0][0], x=y[[]], y=y, sd=sd, roles=roles, notes=list(dict.fromkeys(notes)))
    return joined, [Results(pd.concat(outputs, axis=1), {})]
