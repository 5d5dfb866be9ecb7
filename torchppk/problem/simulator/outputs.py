"""What the user's function returned, as a real tensor with a column for each response, or two for a complex one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import holds_complex
from torchppk_emulators.shared.names import arrange, find_names, labels

from ..parts import Parts

__all__ = ["OutputReader", "WrongOutput"]

_ARGUMENT = "The simulator's output"
_NOT_REAL = (
    "it returned complex numbers for a response that is real in y. Return their real part or their modulus, "
    "or give y complex or as its two parts side by side"
)
_NOT_COMPLEX = "it returned real numbers for a response that is complex in y. Return complex ones, or give y real"


class WrongOutput(ValueError):
    """The function ran, but what it returned is of no use."""


class OutputReader:
    """Outputs with names are matched to the ``measured`` responses or their parts, if the user has ``named`` those.

    Attributes:
        offered: The names of the function's outputs, once it has given some.
        kept: Those that are read, in order: the ones that y has, or all if it has none of them.
        parts: Which of the outputs are complex. The first usable call settles it.
        saw_distribution: Whether it gave a distribution, of which only the mean is read.
    """

    def __init__(self, measured: Parts, named: bool) -> None:
        self._measured, self._named = measured, named
        self._matched: list[bool] = []
        """For each output that y names, whether y has it complex."""
        self.parts: Parts | None = None
        self.offered: list[str] | None = None
        self.kept: list[str] | None = None
        self.saw_distribution = False

    def __call__(self, output: Any, x: Tensor) -> Tensor:
        """(n, k), with the dtype and device of ``x`` (n, d)."""
        if isinstance(getattr(type(output), "mean", None), property):  # a distribution or a posterior
            output, self.saw_distribution = output.mean, True
        values = _as_numbers(self._by_name(_unwrap(output), has_controls=x.shape[1] > 0))
        if not x.shape[1] and values.ndim < 2:
            values = values.reshape(1, -1)
        if values.ndim not in (1, 2) or len(values) != len(x):
            wanted = f"({len(x)},), one value a row" if x.shape[1] else "(k,), one value a response"
            raise WrongOutput(f"it must return shape {wanted}, not {tuple(values.shape)}")
        values = values.reshape(len(x), -1)
        self.parts = self.parts or self._find_parts(values)
        if values.is_complex() and not any(self.parts.is_complex):
            raise WrongOutput(_NOT_REAL)
        return self.parts.split(values).to(x)

    def _find_parts(self, values: Tensor) -> Parts:
        """An output is complex if its response is. Where that is not yet known, the type of ``values`` decides."""
        count, is_complex = values.shape[1], self._matched
        if not is_complex:
            gives_all = count == len(self._measured.responses)
            is_complex = list(self._measured.is_complex) if gives_all else [values.is_complex()] * count
        if any(is_complex) and not values.is_complex():
            raise WrongOutput(_NOT_COMPLEX)
        real = [j for j in range(count) if not is_complex[j]]
        if values.is_complex() and (len(real) == count or values.imag[:, real].nan_to_num(0.0).any()):
            raise WrongOutput(_NOT_REAL)
        return Parts(self.kept or [""] * count, is_complex)

    def _match(self, offered: list[str]) -> None:
        """Settle which of the ``offered`` outputs are kept."""
        measured = self._measured
        wanted: dict[str, bool] = {}  # the names in y, of columns and of responses, and whether each is complex
        for column, owner in zip(measured.columns, measured.owners, strict=True) if self._named else ():
            wanted |= {column: False, measured.responses[owner]: measured.is_complex[owner]}
        found = find_names(offered, list(wanted), _ARGUMENT)
        self.offered, self.kept = offered, [offered[place] for place in found.values()] or offered
        self._matched = [wanted[name] for name in found]

    def _by_name(self, output: Any, has_controls: bool) -> Any:
        if isinstance(output, Tensor):
            return output
        if has_controls and isinstance(output, pd.Series):
            output = output.to_frame()
        offered = labels(output)
        if offered is None:
            return output
        if self.kept is None:
            self._match(offered)
        assert self.kept is not None
        if isinstance(output, Mapping) and any(isinstance(output[name], Tensor) for name in self.kept):
            return _stack_tensors([output[name] for name in self.kept])
        if isinstance(output, Mapping) and all(isinstance(column, np.ndarray | float) for column in output.values()):
            columns = [_as_array(output[name]) for name in self.kept]  # many times faster than a data frame
            return np.stack(np.broadcast_arrays(*columns), -1)
        if offered == self.kept and isinstance(output, pd.DataFrame | pd.Series):
            return output
        return arrange(output, self.kept, _ARGUMENT)


def _unwrap(output: Any) -> Any:
    if output is None:
        raise WrongOutput("it returned None")
    if isinstance(output, tuple) and hasattr(output, "_asdict"):
        return output._asdict()
    if isinstance(output, tuple) and all(isinstance(item, Tensor) for item in output):
        return torch.stack(output, -1)
    return output


def _stack_tensors(columns: list[Any]) -> Tensor:
    """Side by side, with their graphs, and complex if any is. Some of the ``columns`` may be arrays or numbers."""
    device = next(column.device for column in columns if isinstance(column, Tensor))
    tensors = [_as_numbers(column).to(device) for column in columns]
    return torch.stack(torch.broadcast_tensors(*tensors), -1)


def _as_array(output: Any) -> np.ndarray:
    """In double precision. A masked value is a failure, as NaN is."""
    array = np.asarray(output)
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array).astype(np.complex128 if holds_complex(array) else np.float64)
    array = np.array(array, dtype=np.result_type(array, np.float64))
    if np.ma.is_masked(output):
        array[np.ma.getmaskarray(output)] = np.nan
    return array


def _as_numbers(output: Any) -> Tensor:
    return output if isinstance(output, Tensor) else torch.from_numpy(_as_array(output))
