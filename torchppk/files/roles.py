"""Which columns of the user's tables are controls, parameters and responses."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchppk_emulators.shared.names import fold

from .numbers import decimal_mark, to_number
from .tables import Table

__all__ = ["Choices", "Study", "arrange"]

_LABELS = {
    "id", "idx", "index", "no", "nr", "num", "number", "#", "run", "row", "rowname", "rownames", "case", "trial",
    "rep", "replicate", "replication", "repeat", "obs", "observation", "sample", "specimen", "serial", "job",
    "test", "experiment", "sim", "simulation", "order", "seed", "batch", "unnamed", "runid", "runno", "date",
    "datetime", "timestamp", "note", "notes", "comment", "comments", "remark", "remarks", "operator",
}  # fmt: skip
_CLOCKS = {"elapsed", "runtime", "walltime", "cputime"}
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?(\.0)?")


@dataclass
class Choices:
    """What the user said. It overrides every guess."""

    responses: Sequence[str]
    controls: Sequence[str] = ()
    parameters: Sequence[str] = ()
    ignored: Sequence[str] = ()
    where: Sequence[tuple[str, str]] = ()
    noise: Sequence[str] = ()
    bounded: Sequence[str] = ()
    """Names given bounds, which must be parameters."""
    ranged: Sequence[str] = ()
    """Names given a domain, which must be controls."""


@dataclass
class Study:
    x: pd.DataFrame
    y: pd.DataFrame
    noise: Any
    runs: pd.DataFrame | None
    """The controls, the parameters and the responses."""
    parameters: list[str]
    roles: dict[str, str]
    notes: list[str]


def _why_not_an_input(table: Table, name: str) -> str | None:
    """Why the column seems to be bookkeeping, if it does."""
    words = re.findall(r"[^\W\d_]+|#", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    cells = table.filled(name)
    if not cells:
        return "it is empty"
    if not table.is_numeric(name):
        return "it is text"
    if {"date", "timestamp", *_CLOCKS} & {*words, "".join(words)} or all(_DATE.fullmatch(str(c)) for c in cells):
        return "it looks like a date or a clock"
    whole = all((to_number(cell, table.mark or ".") or 0.0).is_integer() for cell in cells)
    if whole and words and (set(words) <= _LABELS or words[-1] in ("id", "#", "no")):
        return "it looks like a label or a run number"
    return None


def _counts_rows(table: Table, name: str) -> bool:
    """Whether the column holds whole numbers that rise from row to row, or each of 1 to n once."""
    values = np.array([to_number(cell, table.mark or ".") for cell in table.filled(name)], dtype=float)
    rising = (np.diff(values) > 0).all() or (np.diff(np.sort(values)) == 1).all()
    return len(values) > 3 and bool(rising and (values % 1 == 0).all())


def _select(tables: Sequence[Table], name: str, wanted: str) -> None:
    for table in [table for table in tables if table.get(name)] or tables[:1]:
        cells, number = (table.columns[table.find(name)], to_number(wanted.strip(), decimal_mark([wanted]) or "."))
        if number is not None and table.is_numeric(name):
            values = table.numbers(name)
            table.drop(np.isnan(values), f"that have no {name}")
            rows = np.isclose(values[~np.isnan(values)], number, rtol=1e-9, atol=0).tolist()
        else:
            rows = [fold(str(cell)) == fold(wanted) for cell in cells]
        if not any(rows):
            seen = list(dict.fromkeys(f"{cell:g}" if isinstance(cell, float) else cell for cell in cells))
            listed = ", ".join(seen[:8]) + ", ..." * (len(seen) > 8)
            raise ValueError(f"No row of {table.source} has {name} = {wanted}. Its values are {listed}.")
        table.keep(rows)


def _stated_roles(measured: Table, runs: Table | None, choices: Choices) -> dict[str, str]:
    tables, roles = [measured, *([runs] if runs else [])], dict[str, str]()
    statements = [
        ("response", choices.responses, tables),
        ("noise", choices.noise, tables[:1]),
        ("control", [*choices.controls, *choices.ranged], tables),
        ("parameter", [*choices.parameters, *choices.bounded] if runs else [], tables[1:]),
        ("ignored", choices.ignored, []),
    ]
    for role, names, needed in statements:
        for name in names:
            for table in needed or [next((table for table in tables if table.get(name)), tables[-1])]:
                column = table.find(name)
            if roles.setdefault(column, role) != role:
                raise ValueError(f"{column!r} cannot be both the {roles[column]} and the {role}.")
            roles[measured.get(column) or column] = role
    return roles


def _guess(name: str, measured: Table, runs: Table | None, choices: Choices, counters: set[str]) -> str:
    homes = [table for table in (measured, runs) if table and table.get(name)]
    constant = all(len(set(table.filled(name))) <= 1 for table in homes)
    if runs and (selected := next((value for key, value in choices.where if fold(key) == fold(name)), None)):
        return f"selected ({selected})"
    if runs and runs not in homes:
        return "ignored (the runs do not have it)"
    reason = next(filter(None, (_why_not_an_input(table, name) for table in homes)), None)
    if (
        reason == "it is text"
        and len(homes) == 2
        and not constant
        and not _LABELS & set(re.findall(r"\w+", fold(name)))
    ):
        values = [set(map(str, table.filled(name))) for table in homes]
        if values[0] & values[1] and not any(re.match(r"\d+[-/.]\d", value) for value in values[0]):
            raise ValueError(
                f"Both tables have the text column {name!r}, which may be a control. Choose one of its values "
                "with --where, code it as numbers, or leave it out with --ignore."
            )
    if reason:
        return f"ignored ({reason})"
    if measured in homes:
        if choices.controls:
            return "ignored (not among --control)"
        return (
            "ignored (it counts the rows)" if name in counters and _counts_rows(measured, name) and runs else "control"
        )
    if choices.parameters:
        return "ignored (not among --parameter)"
    if constant:
        return "ignored (it is the same in every run)"
    return "ignored (it looks like a run number)" if name in counters else "parameter"


def _frame(table: Table, inputs: list[str], responses: list[str], errors: list[str]) -> pd.DataFrame:
    """The usable rows: those with every input, and at least one response with its error."""
    frame = pd.DataFrame({name: table.numbers(name) for name in dict.fromkeys(inputs + responses + errors)})
    for response, error in zip(responses, errors * len(responses), strict=False):
        frame.loc[frame[error].isna(), response] = np.nan
    gaps = (frame[inputs].isna().any(axis=1) | frame[responses].isna().all(axis=1)).to_numpy()
    if gaps.all():
        empty = [name for name in frame if frame[name].isna().all()] or list(frame)
        raise ValueError(f"No row of {table.source} is complete: values of {', '.join(empty)} are missing.")
    table.drop(gaps, "that have missing values")
    return frame[~gaps]


def arrange(measured: Table, runs: Table | None, choices: Choices) -> Study:
    """Columns in both tables are controls, and those only in the runs are parameters."""
    tables, stated = [measured, *([runs] if runs else [])], _stated_roles(measured, runs, choices)
    counters = {measured.get(n) or n for n in runs.columns if _counts_rows(runs, n)} if runs else set()
    for name, wanted in choices.where:
        _select(tables, name, wanted)
    names = list(measured.columns) + [name for name in (runs.columns if runs else ()) if not measured.get(name)]
    roles = {name: stated.get(name) or _guess(name, measured, runs, choices, counters) for name in names}
    order = [measured.find(name) for name in choices.controls]
    controls = list(dict.fromkeys(order + [name for name, role in roles.items() if role == "control"]))
    parameters = [name for name, role in roles.items() if role == "parameter"]
    guesses = "".join(f" {name!r} was {role}." for name, role in roles.items() if role.startswith("ignored ("))
    if not controls:
        place = "is in both tables" if runs else f"of {measured.source} is left"
        raise ValueError(f"No column {place} to be a control.{guesses} Name one with --control.")
    if runs and not parameters:
        raise ValueError(f"No column is only in {runs.source}, to be a parameter.{guesses} Name one with --parameter.")
    responses, errors = ([measured.find(name) for name in names] for names in (choices.responses, choices.noise))
    if len(set(responses)) < len(responses) or len(errors) not in (0, 1, len(responses)):
        raise ValueError("Name each response once, and give --noise once, or once for each response.")
    frame = _frame(measured, controls, responses, errors)
    return Study(
        frame[controls],
        frame[responses],
        frame[errors].to_numpy() if errors else None,
        _frame(runs, controls + parameters, responses, []) if runs else None,
        parameters,
        roles,
        [note for table in tables for note in table.notes],
    )
