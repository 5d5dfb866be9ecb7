"""Users' arrays, checked and turned into float64 tensors on a chosen device."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .names import as_frame, column_names

__all__ = [
    "HOST",
    "as_matrix",
    "as_tensor",
    "check_finite",
    "choose_device",
    "count_earlier",
    "data_device",
    "has_float64",
    "holds_complex",
    "like",
    "marked_missing",
    "pair_ranks",
    "ranks",
]

HOST = torch.device("cpu")


def like(values: Any, reference: Tensor) -> Tensor:
    """Convert ``values`` to a tensor with the dtype and device of ``reference``."""
    if isinstance(values, np.ndarray) and not _torch_can_share(values):
        values = values.astype(values.dtype.newbyteorder("="))
    return torch.as_tensor(values, dtype=reference.dtype, device=reference.device)


def _torch_can_share(array: np.ndarray) -> bool:
    """Torch warns of a read-only array, such as pandas gives, and refuses a reversed or byte-swapped one."""
    return array.flags.writeable and array.dtype.isnative and all(stride >= 0 for stride in array.strides)


def data_device(device: str | torch.device | None, *data: Any) -> torch.device:
    """Return ``device`` if given, else that of the first tensor in ``data``, else the CPU."""
    if device is None:
        device = next((item.device for item in data if isinstance(item, Tensor)), HOST)
    try:
        return torch.empty(0, dtype=torch.float32, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device {str(device)!r} is not available ({reason}). Use the device 'cpu'.") from None


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return False
    return True


def choose_device(device: str | torch.device | None, *data: Any) -> torch.device:
    """Return the data's device if it has float64, which the solves need, and else the host."""
    found = data_device(device, *data)
    return found if has_float64(found) else HOST


def as_tensor(values: Any, argument: str, device: torch.device, *, gaps: bool = False, real: bool = True) -> Tensor:
    """A float64 copy of ``values``, which must be finite, or NaN where ``gaps`` are allowed.

    Masked values and pandas' NA count as NaN. Unless ``real``, complex values are allowed, and give complex128.
    """
    try:
        tensor = _numbers(as_frame(values))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{argument} must be a rectangular array of {'real ' * real}numbers: {error}") from None
    if real and tensor.is_complex():
        raise ValueError(f"{argument} must be a rectangular array of real numbers: it is complex")
    tensor = tensor.detach().to(device).to(torch.complex128 if tensor.is_complex() else torch.float64, copy=True)
    advice = "Correct them, or mask them as missing." if gaps else "Correct or remove them."
    check_finite(tensor, tensor.isinf() if gaps else ~tensor.isfinite(), values, argument, advice)
    return tensor


def check_finite(tensor: Tensor, bad: Tensor, table: Any, argument: str, advice: str) -> None:
    """Raise if any entry of ``tensor``, which was read from the user's ``table``, is ``bad``, and say where."""
    if not bad.any():
        return
    tensor, bad, names = torch.atleast_1d(tensor), torch.atleast_1d(bad), column_names(table)
    index = bad.nonzero()[0].tolist()
    place = f"row {index[0]}"
    if len(index) > 1:
        place += f", column {names[index[1]]!r}" if names else f", column {index[1]}"
    kind = "NaN" if tensor[tuple(index)].isnan() else "an infinite value"
    extent = f"{int(bad.sum())} of its values are missing or not finite"
    raise ValueError(f"{argument} has {kind} at {place} (counting from 0); {extent}. {advice}")


def _numbers(values: Any) -> Tensor:
    if isinstance(values, list | tuple) and values and all(isinstance(item, Tensor) for item in values):
        values = torch.stack(list(values))
    if isinstance(values, torch.masked.MaskedTensor):
        values = values.get_data().double().masked_fill(~values.get_mask(), torch.nan)
    return values if isinstance(values, Tensor) else torch.from_numpy(_as_array(values))


def holds_complex(array: np.ndarray) -> bool:
    """Whether ``array`` is complex, or holds complex objects, of which a cast to float would keep the real part."""
    if array.dtype == object:
        return any(isinstance(item, complex | np.complexfloating) for item in array.flat)
    return array.dtype.kind == "c"


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, pd.DataFrame):
        return np.stack([_column_as_array(name, column) for name, column in values.items()], axis=1)
    array = np.asarray([np.ma.getdata(item) for item in values] if _holds_masks(values) else values)
    if array.dtype.kind in "mM":
        raise TypeError("it holds dates or durations")
    missing = marked_missing(values)
    if missing.any():
        array = np.where(missing, np.nan, array)
    return np.array(array, dtype=np.complex128 if holds_complex(array) else np.float64, order="C")


def _column_as_array(name: Any, column: pd.Series) -> np.ndarray:
    try:
        return _as_array(column)
    except (TypeError, ValueError):
        raise TypeError(f"column {name!r} is not numeric") from None


def _holds_masks(values: Any) -> bool:
    return isinstance(values, list | tuple) and any(np.ma.isMaskedArray(item) for item in values)


def marked_missing(values: Any) -> np.ndarray:
    """Mark the values that the user gave as missing, by a mask or by pandas' NA. A bare NaN may be an accident."""
    values = as_frame(values)
    if isinstance(values, torch.masked.MaskedTensor):
        return ~values.get_mask().cpu().numpy()
    if isinstance(values, Tensor):
        return np.zeros(values.shape, dtype=bool)
    if isinstance(values, pd.DataFrame):
        return np.stack([marked_missing(column) for _, column in values.items()], axis=1)
    if np.ma.isMaskedArray(values):
        return np.ma.getmaskarray(values).copy()
    if isinstance(getattr(values, "dtype", None), pd.api.extensions.ExtensionDtype):
        return np.array(pd.isna(values))
    if _holds_masks(values) or (isinstance(values, list | tuple) and values and isinstance(values[0], Tensor)):
        return np.array([marked_missing(item) for item in values])
    array = np.asarray(values)
    if array.dtype != object:
        return np.zeros(array.shape, dtype=bool)
    return np.array([item is pd.NA or item is np.ma.masked for item in array.flat], dtype=bool).reshape(array.shape)


def as_matrix(values: Any, argument: str, device: torch.device, *, gaps: bool = False, real: bool = True) -> Tensor:
    """As :func:`as_tensor`, with one row a point. A vector becomes one column."""
    tensor = as_tensor(values, argument, device, gaps=gaps, real=real)
    if tensor.ndim not in (1, 2) or tensor.numel() == 0:
        raise ValueError(f"{argument} must have shape (n,) or (n, columns), not {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 2 else tensor[:, None]


def ranks(values: np.ndarray) -> np.ndarray:
    """Number the distinct ``values`` from 0 in sorted order, and return each entry's number."""
    return np.unique(values, return_inverse=True)[1]


def pair_ranks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the :func:`ranks` of the pairs that two such numberings make."""
    return ranks(first * len(first) + second)


def count_earlier(numbers: np.ndarray) -> np.ndarray:
    """Count how often each entry's value has come before it."""
    order = np.argsort(numbers, kind="stable")
    counts = np.empty_like(numbers)
    counts[order] = np.arange(len(numbers)) - np.searchsorted(numbers[order], numbers[order])
    return counts
