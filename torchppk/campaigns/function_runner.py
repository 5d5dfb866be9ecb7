"""Making runs with the user's Python function.

It may want NumPy arrays or tensors, and no run is spent on finding out which. Each run first tries the calling
convention that last worked, and tries the others only if the error is about the type of the arguments.
"""

from __future__ import annotations

import inspect
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchppk_emulators.shared.arrays import HOST
from torchppk_emulators.shared.names import arrange

from ..problem.by_name import ArgumentNames
from ..problem.placement import Placement, convert
from .runs import Failure, Outcome, Output, Run, RunLayout, Wanted, always

__all__ = ["FunctionRunner"]

Convention = torch.device | None
"""The device of the tensors that a function is given, or None for NumPy's arrays."""


class FunctionRunner:
    """The ``Runner`` for a function."""

    own_process = False

    def __init__(
        self, function: Callable[[Any, Any], Any], layout: RunLayout, placement: Placement, isolate: bool = True
    ) -> None:
        self.function, self.layout, self.isolate, self.identity = function, layout, isolate, uuid.uuid4().hex
        self.description = getattr(function, "__qualname__", type(function).__qualname__)
        self.settled, self._placement = False, placement
        self._conventions: list[Convention] = list(dict.fromkeys([placement.device, None, HOST]))
        self._preferred = 0 if _mentions_torch(function) else 1

    def __call__(self, run: Run, wanted: Wanted = always) -> Outcome:
        preferred = self._preferred  # read once, since another thread may change it
        others = [i for i in range(len(self._conventions)) if i != preferred]
        mismatches = []
        for convention in [preferred, *others]:
            try:
                returned = self._call(run, self._conventions[convention])
            except Exception as error:
                if not _is_mismatch(error):
                    return Failure.of(error)
                mismatches.append(Failure.of(error))
            else:
                return self._read(returned, convention)
        return mismatches[0]

    def learn(self, output: Output) -> None:
        self._preferred, self.settled = output.convention, True

    def doubts(self) -> list[str]:
        return []

    def _call(self, run: Run, convention: Convention) -> Any:
        layout = self.layout
        x, theta = (self._convert(values, convention) for values in layout.arguments(run))
        x = ArgumentNames("x", layout.controls, layout.codings)(x) if layout.controls else None
        with torch.no_grad():
            return self.function(x, ArgumentNames("theta", layout.parameters)(theta))

    def _convert(self, values: np.ndarray, convention: Convention) -> Any:
        """Make an array or a tensor. A torch module gets the dtype and the device of its own weights."""
        if convention is None:
            return values
        tensor = torch.from_numpy(values)
        weight = next(self.function.parameters(), None) if isinstance(self.function, torch.nn.Module) else None
        if weight is not None:
            return convert(tensor, weight)
        return tensor if convention == HOST else tensor.to(self._placement.dtype).to(convention)

    def _read(self, returned: Any, convention: int) -> Outcome:
        if returned is None:
            return Failure("it returned None")
        try:
            values = _as_array(arrange(returned, self.layout.responses, "the simulator's output", by_position=True))
        except Exception as error:
            return Failure.of(error)
        grid = self.layout.grid
        if grid is None:
            return self.layout.judge(Output(values.reshape(-1), convention=convention))
        if values.ndim not in (1, 2) or len(values) != len(grid):
            return Failure(f"it must return one row for each of the {len(grid)} rows of x, not shape {values.shape}")
        return self.layout.judge(Output(values.reshape(len(grid), -1), grid, convention))


def _mentions_torch(function: Any) -> bool:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return isinstance(function, torch.nn.Module) or "torch" in getattr(code, "co_names", ())


def _is_mismatch(error: Exception) -> bool:
    """Whether the function wants arrays for tensors, tensors for arrays, or tensors on another device."""
    if isinstance(error, TypeError | AttributeError):
        return any(word in str(error) for word in ("Tensor", "numpy", "ndarray"))
    return isinstance(error, RuntimeError) and "same device" in str(error)


def _as_array(returned: Any) -> np.ndarray:
    """Convert the function's output to real numbers. A tuple holds one entry for each response."""
    if isinstance(returned, tuple):
        return np.stack([_as_array(entry).squeeze() for entry in returned], -1)
    values = np.array(returned.tolist() if hasattr(returned, "tolist") else returned)
    if np.iscomplexobj(values):  # each real part, and then its imaginary part
        return np.atleast_1d(values).astype(complex).view(float).reshape(*values.shape[:1], -1)
    return values.astype(float)
