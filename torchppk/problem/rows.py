"""Finding, matching and thinning the rows of a table of settings."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

__all__ = ["RowError", "distinct_rows", "find_rows", "thin"]


class RowError(ValueError):
    """Settings that a simulator cannot serve, because its rows depend on each other."""


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows, sorted, and each row's index among them. This is faster than torch.unique."""
    order = torch.arange(len(x), device=x.device)
    for column in reversed(x.unbind(1)):
        order = order[column[order].argsort(stable=True)]
    ordered = x[order]
    differs = (ordered[1:] != ordered[:-1]).any(1)
    is_new = torch.cat([differs.new_ones(1), differs])
    place = torch.empty_like(order)
    place[order] = is_new.cumsum(0) - 1
    return ordered[is_new], place


def find_rows(x: Tensor, table: Tensor) -> Tensor:
    """Return the index of the first row of ``table`` that equals each row of ``x``, or -1 if none does."""
    distinct, place = distinct_rows(torch.cat([table, x]))
    places, first_rows = np.unique(place[: len(table)].cpu().numpy(), return_index=True)
    row_of = np.full(len(distinct), -1)
    row_of[places] = first_rows
    return torch.as_tensor(row_of, device=x.device)[place[len(table) :]]


def thin(rows: Tensor, count: int) -> Tensor:
    """Keep about ``count`` of the rows, evenly spaced."""
    return rows[:: max(1, len(rows) // count)]
