"""The distinct rows of a table of settings."""

from __future__ import annotations

import torch
from torch import Tensor

__all__ = ["distinct_rows", "thin"]


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in lexicographic order, and each row's place among them. Faster than torch.unique."""
    order = torch.arange(len(x), device=x.device)
    for column in reversed(x.unbind(1)):
        order = order[column[order].argsort(stable=True)]
    ordered = x[order]
    differs = (ordered[1:] != ordered[:-1]).any(1)
    is_new = torch.cat([differs.new_ones(1), differs])
    place = torch.empty_like(order)
    place[order] = is_new.cumsum(0) - 1
    return ordered[is_new], place


def thin(rows: Tensor, count: int) -> Tensor:
    """About ``count`` of the rows, evenly spaced."""
    return rows[:: max(1, len(rows) // count)]
