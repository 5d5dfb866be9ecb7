"""Users' arrays, checked and turned into float64 tensors on a chosen device."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .names import as_frame, column_names

__all__ = ["as_matrix", "as_tensor", "choose_device", "like", "marked_missing"]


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
    """A float64 copy of ``values``, which must be finite, or NaN where ``gaps`` are allowed.

    Masked values and pandas' NA count as NaN.
    """
    try:
        tensor = _real_numbers(as_frame(values))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{argument} must be a rectangular array of real numbers: {error}") from None
    tensor = tensor.detach().to(device).to(torch.float64, copy=True)
    bad = tensor.isinf() if gaps else ~tensor.isfinite()
    if bad.any():
        raise _not_finite(torch.atleast_1d(tensor), torch.atleast_1d(bad), argument, column_names(values))
    return tensor


def _not_finite(tensor: Tensor, bad: Tensor, argument: str, names: list[str] | None) -> ValueError:
    index = bad.nonzero()[0].tolist()
    place = f"row {index[0]}"
    if len(index) > 1:
        place += f", column {names[index[1]]!r}" if names else f", column {index[1]}"
    kind = "NaN" if tensor[tuple(index)].isnan() else "an infinite value"
    return ValueError(
        f"{argument} has {kind} at {place} (counting from 0); {int(bad.sum())} of its values "
        "are missing or not finite. Correct or remove them."
    )


def _real_numbers(values: Any) -> Tensor:
    if isinstance(values, list | tuple) and values and all(isinstance(item, Tensor) for item in values):
        values = torch.stack(list(values))
    if isinstance(values, torch.masked.MaskedTensor):
        values = values.get_data().double().masked_fill(~values.get_mask(), torch.nan)
    if not isinstance(values, Tensor):
        return torch.from_numpy(_as_array(values))
    if values.is_complex():
        raise TypeError("it is complex")
    return values


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, pd.DataFrame):
        return np.stack([_column_as_array(name, column) for name, column in values.items()], axis=1)
    array = _unmasked(values)
    if array.dtype.kind in "cmM":
        raise TypeError("it holds complex numbers or dates")
    missing = marked_missing(values)
    if missing.any():
        array = np.where(missing, np.nan, array)
    return np.array(array, dtype=np.float64, order="C")


def _column_as_array(name: Any, column: pd.Series) -> np.ndarray:
    try:
        return _as_array(column)
    except (TypeError, ValueError):
        raise TypeError(f"column {name!r} is not numeric") from None


def _holds_masks(values: Any) -> bool:
    return isinstance(values, list | tuple) and any(np.ma.isMaskedArray(item) for item in values)


def _unmasked(values: Any) -> np.ndarray:
    if _holds_masks(values):
        return np.array([np.ma.getdata(item) for item in values])
    return np.asarray(values)


def marked_missing(values: Any) -> np.ndarray:
    """Where the user has said that a value is missing, by a mask or by pandas' NA. A bare NaN may be an accident."""
    values = as_frame(values)
    if isinstance(values, torch.masked.MaskedTensor):
        return ~values.get_mask().cpu().numpy()
    if isinstance(values, Tensor):
        return np.zeros(values.shape, dtype=bool)
    if isinstance(values, pd.DataFrame):
        return np.stack([marked_missing(column) for _, column in values.items()], axis=1)
    if np.ma.isMaskedArray(values):
        return np.ma.getmaskarray(values)
    if isinstance(getattr(values, "dtype", None), pd.api.extensions.ExtensionDtype):
        return np.asarray(pd.isna(values))
    if _holds_masks(values) or (isinstance(values, list | tuple) and values and isinstance(values[0], Tensor)):
        return np.array([marked_missing(item) for item in values])
    array = np.asarray(values)
    if array.dtype != object:
        return np.zeros(array.shape, dtype=bool)
    return np.array([item is pd.NA or item is np.ma.masked for item in array.flat], dtype=bool).reshape(array.shape)


def as_matrix(values: Any, argument: str, device: torch.device, *, gaps: bool = False) -> Tensor:
    """As :func:`as_tensor`, with one row a point. A vector becomes one column."""
    tensor = as_tensor(values, argument, device, gaps=gaps)
    if tensor.ndim not in (1, 2) or tensor.numel() == 0:
        raise ValueError(f"{argument} must have shape (n,) or (n, columns), not {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 2 else tensor[:, None]
