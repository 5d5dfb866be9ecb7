"""``--where``: the rows in which a column has one value."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchppk_emulators.shared.names import fold

from .numbers import decimal_mark, to_number
from .tables import Table
from .wording import listing

__all__ = ["select"]

_ROUNDING = 1e-9  # a typed file may hold 0.30000000000000004 for the 0.3 that the user asks for


def select(tables: Sequence[Table], name: str, wanted: str) -> None:
    """Keep those rows, in each table that has the column."""
    for table in [table for table in tables if table.get(name)] or tables[:1]:
        cells = table.columns[table.find(name)]
        number = to_number(wanted.strip(), decimal_mark([wanted]) or ".")
        if number is not None and table.is_numeric(name):
            table.drop(np.isnan(table.numbers(name)), f"that have no {name}")
            rows = np.isclose(table.numbers(name), number, rtol=_ROUNDING, atol=0).tolist()
        else:
            rows = [fold(str(cell)) == fold(wanted) for cell in cells]
        if not any(rows):
            seen = listing(dict.fromkeys(cells))
            raise ValueError(f"No row of {table.source} has {name} = {wanted}. Its values are {seen}.")
        table.keep(rows)
