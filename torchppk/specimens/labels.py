"""The argument ``per``: which rows belong to which specimen, and which parameters are each specimen's own."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchppk_emulators.shared.names import as_frame, column_names, find_names, hint, match_keys, some_listed

from ..problem.parameters import ParameterSpace
from ..problem.tensor_parameters import positions_by_tensor

__all__ = ["NEW", "Specimens", "own_parameters", "read_specimens"]

NEW = -1
"""The number that stands for a specimen that was not measured."""


@dataclass(frozen=True)
class Specimens:
    column: str
    labels: list[str]
    is_control: bool = False
    """Whether the simulator is given the column too, because it asks for it."""

    def split(self, x: Any, controls: Sequence[str]) -> tuple[list[int], Any]:
        """Return each row's specimen, and the rest of the settings ``x``. A missing label means a new specimen."""
        table = _as_table(x)
        if not find_names(list(table.columns), [self.column], "x"):
            raise ValueError(
                f"x must name each row's specimen in the column {self.column!r}, with None for a new one, beside "
                f"{', '.join(controls) or 'nothing else'}."
            )
        column, rest = _take_column(table, self.column)
        numbers = [self.number(value) for value in table[column]]
        if self.is_control and NEW in numbers:
            raise ValueError(f"The simulator asks for {self.column}, so it cannot be run for a new specimen.")
        if rest is not None and column_names(x) is None:
            rest = rest.set_axis(list(controls), axis=1) if rest.shape[1] == len(controls) else rest
        return numbers, table if self.is_control else rest

    def number(self, value: Any) -> int:
        if pd.isna(value):
            return NEW
        label = _label(value)
        if label not in self.labels:
            choices = hint(label, self.labels) if len(self.labels) <= 12 else f"There are {some_listed(self.labels)}."
            raise ValueError(f"{self.column} {label!r} was not measured. {choices} For a new specimen, give None.")
        return self.labels.index(label)


def _label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def _natural_order(label: str) -> list[tuple[float, str]]:
    """Sort "s2" before "s10"."""
    parts = re.split(r"(\d+(?:\.\d+)?)", label)
    return [(float(part), "") if i % 2 else (0.0, part) for i, part in enumerate(parts)]


def _as_table(x: Any) -> pd.DataFrame:
    """Columns that have no names are called x1, x2 and so on."""
    table = as_frame(x)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        values = x.detach().cpu().numpy() if isinstance(x, Tensor) else x
        table = pd.DataFrame(values).infer_objects()
    return table if column_names(table) else table.set_axis([f"x{i + 1}" for i in range(table.shape[1])], axis=1)


def _take_column(table: pd.DataFrame, key: str | int) -> tuple[str, pd.DataFrame | None]:
    """Return the name of the column ``key``, given by name or position, and the other columns if there are any."""
    names = list(table.columns)
    place = find_names(names, [key], "x").get(key) if isinstance(key, str) else key
    if place not in range(len(names)):
        raise ValueError(f"per names the column {key!r}, which x does not have. {hint(str(key), names)}")
    assert place is not None
    return names[place], table.drop(columns=names[place]) if len(names) > 1 else None


def read_specimens(per: Any, x: Any) -> tuple[Specimens, np.ndarray, pd.DataFrame, Any]:
    """Return the specimens, each row's number among them, ``x`` as a table, and ``x`` without their column."""
    if not isinstance(per, Mapping) or not per:
        raise ValueError('per must map parameters to the column of x that names the specimens, as {"size": "Tree"}.')
    if x is None:
        raise ValueError("per needs a column of x that names the specimens, but x is None.")
    table = _as_table(x)
    columns = dict(_take_column(table, key) for key in per.values())
    if len(columns) > 1:
        raise ValueError(f"per names the columns {some_listed(columns)}, but one column must name the specimens.")
    ((column, rest),) = columns.items()
    if table[column].isna().any():
        row = int(table[column].isna().argmax())
        raise ValueError(f"In x, row {row} (counting from 0) has no {column}. Fill it in, or leave the row out.")
    texts = [_label(value) for value in table[column]]
    labels = sorted(set(texts), key=_natural_order)
    if len(labels) < 2:
        raise ValueError(f"Every row has the {column} {labels[0]!r}. One specimen shows no spread, so leave per out.")
    if rest is not None and column_names(x) is None:  # the controls had no names, and must not seem to have any
        rest = rest.set_axis(range(rest.shape[1]), axis=1)
    return Specimens(column, labels), pd.Index(labels).get_indexer(texts), table, rest


def own_parameters(per: Mapping[Any, Any], space: ParameterSpace) -> list[int]:
    """Return the positions, among the free parameters, of those that ``per`` names. A tensor's name means it all."""
    tensors = positions_by_tensor(space.names)
    named = {space.names[key] if key in range(len(space.names)) else key: column for key, column in per.items()}
    own = set()
    for key in match_keys(named, list(dict.fromkeys([*tensors, *space.names])), "per", "a parameter"):
        entries = [space.names[place] for place in tensors[key].flat] if key in tensors else [key]
        if not set(entries) & set(space.free_names):
            raise ValueError(f"per names {key!r}, which bounds holds fixed.")
        own |= set(entries)
    return [i for i, name in enumerate(space.free_names) if name in own]
