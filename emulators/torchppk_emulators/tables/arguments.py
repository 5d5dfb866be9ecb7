"""The x and θ that an emulator is called with, in the order of its runs. Tensors keep their graph."""

from __future__ import annotations

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ..shared.arrays import as_tensor, like
from ..shared.codings import encode
from ..shared.names import arrange, as_frame, labels, reorder
from .columns import Columns

__all__ = ["read_controls", "read_parameters"]


def _numbers(values: Any, argument: str, reference: Tensor) -> Tensor:
    """Missing and masked values become NaN, as do the predictions for them."""
    if not isinstance(values, Tensor) or isinstance(values, torch.masked.MaskedTensor):
        values = as_tensor(values, argument, reference.device, gaps=True)
    return like(values, reference)


def read_parameters(theta: Any, count: int, columns: Columns, reference: Tensor) -> Tensor:
    """(..., count)."""
    names = columns.parameters or labels(theta) or []
    theta = torch.atleast_1d(_numbers(arrange(theta, names, "theta"), "theta", reference))
    if theta.shape[-1] != count:
        raise ValueError(f"theta must have shape (..., {count}) like the runs, not {tuple(theta.shape)}.")
    return theta


def read_controls(x: Any, count: int, columns: Columns, reference: Tensor) -> Tensor:
    """(n, count). With no controls, None stands for one row."""
    if x is None and count == 0:
        return reference.new_zeros(1, 0)
    if x is None:
        raise ValueError(f"x is None, but this emulator has {count} control(s).")
    x = reorder(x, columns.controls, "x") if columns.controls else as_frame(x)
    if isinstance(x, pd.Series) and count > 1 and labels(x):
        x = x.to_frame().T.infer_objects()
    x = _numbers(encode(x, columns.codings), "x", reference)
    if x.ndim == 1 and count == 1:
        x = x[:, None]
    if x.ndim != 2 or x.shape[1] != count:
        raise ValueError(f"x must have shape (n, {count}) like the runs, not {tuple(x.shape)}.")
    return x
