"""The user's tables as the arguments of a calibration.

Each column is given a role, such as control, parameter or response. What the user states comes first, and the rest
is guessed from which tables hold the column and whether it looks like bookkeeping. Incomplete rows are then dropped.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchppk_emulators.shared.names import fold, hint, match_names

from .cells import looks_numeric
from .matrices import is_counter, read_matrix
from .tables import TEXT, TIME, Table, counts_rows, is_label, select, why_not_an_input

__all__ = ["Choices", "Study", "arrange", "read_covariance"]


@dataclass
class Choices:
    """What the user said. It overrides every guess."""

    responses: Sequence[str]
    controls: Sequence[str] = ()
    parameters: Sequence[str] = ()
    ignored: Sequence[str] = ()
    where: Sequence[tuple[str, str]] = ()
    noise: Sequence[str] = ()
    groups: str | None = None
    specimens: str | None = None
    """The column that names the specimens."""
    bounded: Sequence[str] = ()
    """Names given bounds, a start or a prior, which must be parameters."""
    ranged: Sequence[str] = ()
    """Names given a domain or serial noise, which must be controls."""
    mentioned: Sequence[str] = ()
    """Names that the simulator asks for. Those that are columns are controls."""
    along: Sequence[str] = ()
    """Controls along which one run gives a curve. The runs have no column for them."""
    separate_outputs: bool = False
    """Whether the runs' results stand in another file than their inputs."""


def _assign_roles(measured: Table, runs: Table | None, choices: Choices) -> dict[str, str]:
    """Give each column a role: those in both tables are controls, and those only in the runs are parameters.

    The tables are left with the rows that ``choices.where`` selects, and with one spelling of the names they share.
    """
    if runs is not None:
        runs.rename(_shared_spelling(measured, runs))
        _mark_levels(measured, runs)
    tables = [measured] if runs is None else [measured, runs]
    stated = _stated_roles(measured, runs, choices)
    counters = set() if runs is None else {name for name in runs.columns if counts_rows(runs, name)}
    for name, wanted in choices.where:
        select(tables, name, wanted)
    roles = {}
    for name in dict.fromkeys(name for table in tables for name in table.columns):
        if name in stated:
            roles[name] = stated[name]
        elif runs is None:
            roles[name] = _guess_alone(name, measured, choices)
        else:
            roles[name] = _guess_with_runs(name, measured, runs, choices, name in counters)
    if "control" not in roles.values():
        _settle_lack_of_controls(roles, measured, runs)
    if runs is not None and "parameter" not in roles.values():
        raise ValueError(
            f"No column is only in {runs.source}, to be a parameter.{_guesses(roles)} Name one with --parameter."
        )
    return roles


def _shared_spelling(measured: Table, runs: Table) -> dict[str, str]:
    """Map the runs' names to the measured table's spelling. An exact match comes first, since t and T may differ."""
    spelling = {}
    for name in measured.columns:
        alike = [other for other in runs.columns if fold(other) == fold(name) and other not in measured.columns]
        if name in runs.columns or not alike:
            continue
        if len(alike) > 1 or alike[0] in spelling:
            raise ValueError(f"It is unclear which column of {runs.source} means {name!r}. Spell it exactly.")
        spelling[alike[0]] = name
    return spelling


def _mark_levels(measured: Table, runs: Table) -> None:
    """Cells such as -20C are labels if neither table has a bare number there, and the runs have each measured one."""
    for name in measured.columns.keys() & runs.columns.keys():
        ours, theirs = set(measured.filled(name)), set(runs.filled(name))
        if ours <= theirs and not any(map(looks_numeric, theirs)):
            measured.levels.add(name)
            runs.levels.add(name)


def _stated_roles(measured: Table, runs: Table | None, choices: Choices) -> dict[str, str]:
    both = [measured] if runs is None else [measured, runs]
    along = [measured.find(name) for name in choices.along]
    if runs is not None and choices.separate_outputs:
        of_outputs = along + [measured.find(name) for name in choices.responses]
        for name in runs.columns:
            if name in of_outputs:
                raise ValueError(
                    f"{name!r} belongs to --outputs, but {runs.source} has such a column too. "
                    "Rename it or leave it out, with --run-columns."
                )
    for name in () if choices.separate_outputs else choices.responses:
        if runs is not None and measured.get(name) is not None and runs.get(name) is None:
            raise ValueError(
                f"{runs.source} has no column {name!r}. {hint(name, runs.columns)} If the response has another name "
                "there, give the runs' columns the measurements' names with --run-columns."
            )
    controls = [name for name in (*choices.controls, *choices.ranged) if measured.find(name) not in along]
    statements = [
        ("response", choices.responses, [measured] if choices.separate_outputs else both),
        ("noise", choices.noise, [measured]),
        ("control", along, [measured]),
        ("control", controls, both),
        ("parameter", [] if runs is None else [*choices.parameters, *choices.bounded], both[1:]),
    ]
    for name in choices.ignored:
        holders = [table for table in both if name in table.columns] or [table for table in both if table.get(name)]
        statements.append(("ignored", [name], holders[:1] or both[-1:]))
    roles: dict[str, str] = {}
    for role, names, tables in statements:
        for column in [table.find(name) for name in names for table in tables]:
            if roles.setdefault(column, role) != role:
                raise ValueError(f"{column!r} cannot be both the {roles[column]} and the {role}.")
    for role, given in (("groups", choices.groups), ("specimens", choices.specimens)):
        column = measured.find(given) if given else ""
        if column and column not in (runs.columns if runs else ()) and not _is_mentioned(column, choices):
            roles.setdefault(column, role)
    return roles


def _is_mentioned(name: str, choices: Choices) -> bool:
    return fold(name) in map(fold, choices.mentioned)


def _guess_alone(name: str, measured: Table, choices: Choices) -> str:
    """Guess a column's role where there is no table of runs, as for a function or a program."""
    reason = None if _is_mentioned(name, choices) else why_not_an_input(measured, name)
    if reason:
        return f"ignored ({reason})"
    return "ignored (not among --control)" if choices.controls else "control"


def _guess_with_runs(name: str, measured: Table, runs: Table, choices: Choices, counts_runs: bool) -> str:
    for key, value in choices.where:
        if name in (measured.get(key), runs.get(key)):
            return f"selected ({value})"
    if name not in runs.columns:
        return "ignored (the runs do not have it)"
    if name in measured.columns:
        return _guess_shared(name, measured, runs, choices, counts_runs)
    reason = why_not_an_input(runs, name)
    if reason:
        return f"ignored ({reason})"
    if choices.parameters:
        return "ignored (not among --parameter)"
    if not runs.varies(name):
        return "ignored (it is the same in every run)"
    return "ignored (it looks like a run number)" if counts_runs else "parameter"


def _guess_shared(name: str, measured: Table, runs: Table, choices: Choices, counts_runs: bool) -> str:
    reason = why_not_an_input(measured, name) or why_not_an_input(runs, name)
    if reason == TEXT and _is_a_category(name, measured, runs):
        reason = None
    if reason:
        return f"ignored ({reason})"
    if choices.controls:
        return "ignored (not among --control)"
    return "ignored (it counts the rows)" if counts_runs and counts_rows(measured, name) else "control"


def _is_a_category(name: str, measured: Table, runs: Table) -> bool:
    """Whether text in both tables is a setting, such as a material, rather than a remark."""
    if is_label(name):
        return False
    ours, theirs = (set(map(fold, table.labels(name).dropna())) for table in (measured, runs))
    return bool(ours & theirs) and len(ours | theirs) > 1


def _settle_lack_of_controls(roles: dict[str, str], measured: Table, runs: Table | None) -> None:
    """The rows are repeats of one measurement only if nothing else tells them apart."""
    varying = [name for name in measured.columns if roles[name].startswith("ignored (") and measured.varies(name)]
    times = [name for name in varying if roles[name] == f"ignored ({TIME})" and measured.is_time(name)]
    if len(times) == 1:  # a series, whose only setting is its date
        roles[times[0]] = "control"
        return
    if runs is not None:
        varying = [name for name in varying if not is_label(name)]
    if varying:
        place = f"of {measured.source} is left" if runs is None else "is in both tables"
        raise ValueError(
            f"No column {place} to be a control.{_guesses(roles)} Name one with --control. If there is none, and "
            f"the rows are repeats, say so with --ignore {varying[0]}."
        )


def _guesses(roles: dict[str, str]) -> str:
    return "".join(f" {name!r} was {role}." for name, role in roles.items() if role.startswith("ignored ("))


@dataclass
class Study:
    """The data of a calibration. The index of each data frame holds the rows' lines in their file."""

    x: pd.DataFrame  # may have no columns
    y: pd.DataFrame
    sd: np.ndarray | None
    groups: pd.Series | None
    specimens: pd.Series | None
    unused: pd.DataFrame
    """The labels in the columns that were ignored by a guess."""
    runs: pd.DataFrame | None
    """The controls, the parameters and, unless they stand in another file, the responses."""
    parameters: list[str]
    roles: dict[str, str]
    notes: list[str]
    all_lines: list[int]
    """The line of every measurement, before any was left out."""
    whole: Study | None = None
    """Without runs, this is the study with its incomplete rows too, which a simulator with a memory needs."""

    def without(self, lines: list[int]) -> Study:
        """Return the same study without the measurements on these lines of the file."""
        kept = ~self.y.index.isin(lines)
        return replace(
            self,
            x=self.x[kept],
            y=self.y[kept],
            sd=None if self.sd is None else self.sd[kept],
            groups=None if self.groups is None else self.groups[kept],
            specimens=None if self.specimens is None else self.specimens[kept],
            unused=self.unused[kept],
            notes=list(self.notes),
        )


def arrange(measured: Table, runs: Table | None, choices: Choices) -> Study:
    all_lines = list(measured.lines)
    roles = _assign_roles(measured, runs, choices)
    stated = [measured.find(name) for name in choices.controls]
    controls = list(dict.fromkeys(stated + [name for name, role in roles.items() if role == "control"]))
    parameters = [name for name, role in roles.items() if role == "parameter"]
    responses = [measured.find(name) for name in choices.responses]
    errors = [measured.find(name) for name in choices.noise]
    if len(set(responses)) < len(responses) or len(errors) not in (0, 1, len(responses)):
        raise ValueError("Name each response once, and give --noise once, or once for each response.")
    groups = [] if choices.groups is None else [measured.find(choices.groups)]
    specimens = [] if choices.specimens is None else [measured.find(choices.specimens)]
    guessed = [name for name in measured.columns if roles[name].startswith("ignored (") and not measured.is_time(name)]
    unused = pd.DataFrame({name: measured.labels(name).to_numpy() for name in guessed}, measured.lines)
    inputs = {name: measured.labels(name) for name in groups + specimens}
    inputs |= {name: measured.values(name) for name in controls}
    frame = _as_frame(measured, inputs, responses, errors)
    if groups:  # a measurement that has no group counts as little as one that has no error
        frame.loc[frame[groups[0]].isna(), responses] = np.nan

    def study_of(rows: pd.DataFrame, notes: list[str]) -> Study:
        return Study(
            x=rows[controls],
            y=rows[responses],
            sd=rows[errors].to_numpy() if errors else None,
            groups=rows[groups[0]] if groups else None,
            specimens=rows[specimens[0]] if specimens else None,
            unused=unused.loc[rows.index],
            runs=None,
            parameters=parameters,
            roles=roles,
            notes=notes,
            all_lines=all_lines,
        )

    whole = study_of(frame, list(measured.notes))
    study = study_of(_usable_rows(measured, frame, list(inputs), responses), measured.notes)
    if runs is None:
        return replace(study, whole=whole)
    inputs = {name: runs.values(name) for name in controls if name in runs.columns}
    inputs |= {name: pd.Series(runs.numbers(name)) for name in parameters}
    outputs = [] if choices.separate_outputs else responses
    design = _usable_rows(runs, _as_frame(runs, inputs, outputs, []), list(inputs), outputs)
    return replace(study, runs=design, notes=measured.notes + runs.notes)


def _as_frame(table: Table, inputs: dict[str, pd.Series], responses: list[str], errors: list[str]) -> pd.DataFrame:
    """Gather every row of the table. A response whose error is missing is missing too."""
    frame = pd.DataFrame(inputs | {name: table.numbers(name) for name in responses + errors})
    frame.index = pd.Index(table.lines)
    for response, error in zip(responses, errors * len(responses), strict=False):
        frame.loc[frame[error].isna(), response] = np.nan
    return frame


def _usable_rows(table: Table, frame: pd.DataFrame, inputs: list[str], responses: list[str]) -> pd.DataFrame:
    """Keep the rows that have every input and at least one response, and note the others in ``table``."""
    gaps = frame[inputs].isna().any(axis=1).to_numpy()
    if responses:
        gaps = gaps | frame[responses].isna().all(axis=1).to_numpy()
    if gaps.all():
        empty = [name for name in frame if frame[name].isna().all()] or list(frame)
        raise ValueError(f"No row of {table.source} is complete: values of {', '.join(empty)} are missing.")
    table.drop(gaps, "that have missing values")
    return frame[~gaps]


def read_covariance(source: str, study: Study, decimal: str | None) -> np.ndarray:
    """Read a known noise covariance: between the responses of one row, or between all measurements, row after row."""
    responses = list(study.y)
    matrix = read_matrix(source, ["covariance", *responses], decimal)
    values = matrix.values
    if values.shape[1] == len(values) + 1 and is_counter(values[:, 0]):
        matrix = matrix.without([0])
    elif len(values) == values.shape[1] + 1 and is_counter(values[0]):
        matrix.values = values[1:]
    values = matrix.values
    if values.ndim != 2 or len(values) != values.shape[1]:
        raise ValueError(f"{source} is {matrix.size}, but a covariance must be square.")
    places = match_names(matrix.names or [], responses, source)
    if places is not None and len(responses) > 1:
        rows = match_names(matrix.labels or [], responses, source) or places
        return values[np.ix_(rows, places)]
    if len(values) == len(study.all_lines) * len(responses):  # it covers rows that were left out too
        used = np.repeat(np.isin(study.all_lines, study.y.index), len(responses))
        return values[np.ix_(used, used)]
    measured = np.repeat(study.y.notna().any(axis=1).to_numpy(), len(responses))
    if len(values) == measured.sum():  # it leaves out the rows of a series that have no measurement
        padded = np.zeros((len(measured), len(measured)))
        padded[np.ix_(measured, measured)] = values
        return padded
    return values
