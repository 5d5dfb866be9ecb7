"""Users' arrays, checked and turned into float64 tensors on a chosen device."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .names import column_names

__all__ = ["as_matrix", "as_tensor", "choose_device", "like"]


def like(values: Any, reference: Tensor) -> Tensor:
    """``values`` with the dtype and device of ``reference``."""
    return torch.as_tensor(values, dtype=reference.dtype, device=reference.device)


def choose_device(device: str | torch.device | None, *data: Any) -> torch.device:
    """``device`` if given, else that of the first tensor in ``data``, else the CPU. It must have float64."""
    if device is None:
        device = next((item.device for item in data if isinstance(item, Tensor)), "cpu")
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(
            f"device {str(device)!r} is not available with float64, which the solves need ({reason}). "
            "Use the device 'cpu'."
        ) from None


def as_tensor(values: Any, argument: str, device: torch.device, *, gaps: bool = False) -> Tensor:
    """A float64 copy of ``values``, which must be finite, or NaN where ``gaps`` are allowed."""
    names = column_names(values)
    try:
        if isinstance(values, list | tuple) and values and all(isinstance(v, Tensor) for v in values):
            values = torch.stack(list(values))
        if not isinstance(values, Tensor):
            values = torch.from_numpy(_as_array(values))
        if values.is_complex():
            raise TypeError("it is complex")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{argument} must be a rectangular array of real numbers: {error}") from None
    tensor = values.detach().to(device).to(torch.float64, copy=True)
    bad = tensor.isinf() if gaps else ~tensor.isfinite()
    if bad.any():
        index = torch.atleast_1d(bad).nonzero()[0].tolist()
        place = f"row {index[0]}"
        if len(index) > 1:
            place += f", column {names[index[1]]!r}" if names else f", column {index[1]}"
        kind = "NaN" if torch.atleast_1d(tensor)[tuple(index)].isnan() else "an infinite value"
        raise ValueError(
            f"{argument} has {kind} at {place} (counting from 0); {int(bad.sum())} of its values "
            "are not finite. Correct or remove them."
        )
    return tensor


def _as_array(values: Any) -> np.ndarray:
    if hasattr(values, "columns"):
        columns = []
        for i, name in enumerate(values.columns):
            try:
                columns.append(_as_array(values.iloc[:, i]))
            except (TypeError, ValueError):
                raise TypeError(f"column {name!r} is not numeric") from None
        return np.stack(columns, axis=1)
    if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "mM":
        raise TypeError("it holds complex numbers or dates")
    if hasattr(values, "iloc"):
        values = values.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.array(values, dtype=np.float64, order="C")


def as_matrix(values: Any, argument: str, device: torch.device, *, gaps: bool = False) -> Tensor:
    """As :func:`as_tensor`, with one row a point. A vector becomes one column."""
    tensor = as_tensor(values, argument, device, gaps=gaps)
    if tensor.ndim not in (1, 2) or tensor.numel() == 0:
        raise ValueError(f"{argument} must have shape (n,) or (n, columns), not {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 2 else tensor[:, None]
