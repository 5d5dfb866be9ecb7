"""What the user's function returned, as a tensor with a column for each response."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchppk_emulators.shared.names import arrange, find_names, labels

__all__ = ["OutputReader", "WrongOutput"]

_ARGUMENT = "The simulator's output"


class WrongOutput(ValueError):
    """The function ran, but what it returned is of no use."""


class OutputReader:
    """Outputs with names are matched to ``responses``, the names that the user gave to y's columns.

    Attributes:
        offered: The names of the function's outputs, once it has given some.
        kept: Those that are read, in order: the ones that y has, or all if it has none of them.
        saw_distribution: Whether it gave a distribution, of which only the mean is read.
    """

    def __init__(self, responses: Sequence[str]) -> None:
        self.responses = list(responses)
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
        return values.to(x).reshape(len(x), -1)

    def _by_name(self, output: Any, has_controls: bool) -> Any:
        if isinstance(output, Tensor):
            return output
        if has_controls and isinstance(output, pd.Series):
            output = output.to_frame()
        offered = labels(output)
        if offered is None:
            return output
        if self.kept is None:
            places = find_names(offered, self.responses, _ARGUMENT).values()
            self.offered, self.kept = offered, [offered[place] for place in places] or offered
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


def _as_array(output: Any) -> np.ndarray:
    """In double precision. A masked value is a failure, as NaN is."""
    array = np.asarray(output)
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
    array = np.array(array, dtype=np.result_type(array, np.float64))
    if np.ma.is_masked(output):
        array[np.ma.getmaskarray(output)] = np.nan
    return array


def _as_numbers(output: Any) -> Tensor:
    values = output if isinstance(output, Tensor) else torch.from_numpy(_as_array(output))
    if values.is_complex():
        raise WrongOutput("it returned complex numbers")
    return values
