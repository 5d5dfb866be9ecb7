"""Work in pieces, so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["CHUNK", "by_rows", "rows_per_chunk"]

CHUNK = 2**20
"""Numbers in one intermediate tensor: 8 MB in float64."""


def rows_per_chunk(width: int) -> int:
    """How many rows make a chunk, if each leads to ``width`` numbers."""
    return max(1, CHUNK // max(width, 1))


def by_rows(function: Callable[..., Tensor], *tensors: Tensor, width: int) -> Tensor:
    """``function(*tensors)``, a chunk of rows at a time."""
    size = rows_per_chunk(width)
    if len(tensors[0]) <= size:
        return function(*tensors)
    pieces = zip(*(tensor.split(size) for tensor in tensors), strict=True)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return torch.cat([function(*piece) for piece in pieces])
    first = function(*next(pieces))
    result = first.new_empty(len(tensors[0]), *first.shape[1:])
    result[:size] = first
    for i, piece in enumerate(pieces, start=1):
        result[i * size : (i + 1) * size] = function(*piece)
    return result
