"""A simulator that is declared to take a batch of θ."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .functions import Convention, FunctionAdapter, WrongOutput
from .interface import BatchFunction, GraphCut, Names, Trials

__all__ = ["Batched", "BatchedAdapter"]

_SOLVER_ERROR = 1e-3  # of the largest output: an adaptive solver takes other steps for another batch


class Batched:
    """Declares that ``simulator(x, thetas)`` takes a batch of θ, as ODE and PDE solvers on a GPU do.

    The function gets x as (n, d) and θ as (B, q), for any B, and returns (B, n) or (B, n, k). It may be written in
    torch or NumPy. A scan, a step of every search, and a round of the draws then take one call each.

    Example:
        >>> def decays(x, thetas):
        ...     return torch.exp(-thetas[:, :1] * x[:, 0])
        >>> fit = calibrate(Batched(decays), x, y, bounds=[(0, 3)])
    """

    def __init__(self, simulator: Callable[..., Any]) -> None:
        if not callable(simulator):
            raise TypeError(f"Batched takes a function of x and a batch of theta, not a {type(simulator).__name__}.")
        self.simulator = simulator

    def __call__(self, x: Any, thetas: Any) -> Any:
        return self.simulator(x, thetas)

    def __repr__(self) -> str:
        return f"Batched({self.simulator!r})"


class BatchedAdapter(FunctionAdapter):
    """One θ is a batch of one. Each row of the output is read as an ordinary function's output is."""

    is_solver = True

    def __init__(self, declared: Batched, trials: Trials, names: Names) -> None:
        self._spare = trials.thetas[1]
        super().__init__(declared.simulator, trials, names)

    def _call(self, x: Tensor, theta: Tensor, convention: Convention) -> Tensor:
        return self._call_batch(x, theta[None], convention)[0]

    def _call_batch(self, x: Tensor, thetas: Tensor, convention: Convention) -> Tensor:
        rows = _split(convention.call(self.function, x, thetas), len(thetas))
        outputs = torch.stack([self._read(row, x) for row in rows])
        if thetas.requires_grad and not outputs.requires_grad:
            raise GraphCut
        return outputs

    def at_each(self, x: Tensor, thetas: Tensor) -> None:
        """It was declared to take a batch of θ, and not of x."""

    def _can_batch(self, x: Tensor, theta: Tensor, expected: Tensor) -> bool:
        """A batch that mixes its rows up would give wrong answers without a sign, so that is an error."""
        nearby = torch.lerp(theta, self._spare, 0.1)
        try:
            found = self._call_batch(x, torch.stack([nearby, theta, theta]), self._convention)
        except Exception:  # it may fail at the other θ alone
            found = self._call_batch(x, theta.repeat(3, 1), self._convention)
        allowed = _SOLVER_ERROR * expected.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
        if ((found[1:] - expected).abs() > allowed).any():
            raise ValueError(
                "The Batched simulator's output for one theta depends on the rest of the batch. Row i of its output "
                "must come from thetas[i] alone."
            )
        return True

    def _at(self, x: Tensor, heartbeat: Callable[[], None]) -> BatchFunction:
        return partial(self._guarded_batch, x, heartbeat)

    def _guarded_batch(self, x: Tensor, heartbeat: Callable[[], None], thetas: Tensor) -> Tensor:
        if len(thetas) == 1:
            return self._guarded(x, thetas[0])[None]
        try:
            return self._call_batch(x, thetas, self._convention)
        except (GraphCut, MemoryError):
            raise
        except Exception:  # one bad θ spoils a batch, so find it by halving
            heartbeat()
            return torch.cat([self._guarded_batch(x, heartbeat, half) for half in thetas.chunk(2)])


def _split(output: Any, count: int) -> list[Any]:
    """The output for each of ``count`` values of θ. A dict or a tuple holds a batch for each response."""
    if isinstance(output, tuple) and hasattr(output, "_asdict"):
        output = output._asdict()
    if isinstance(output, Mapping):
        columns = [_split(column, count) for column in output.values()]
        return [dict(zip(output, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(output, tuple):
        return list(zip(*(_split(column, count) for column in output), strict=True))
    shape = (len(output),) if isinstance(output, list) else tuple(getattr(output, "shape", ()))
    if shape[:1] != (count,):
        raise WrongOutput(f"a Batched one must return (B, n) or (B, n, k), but for B = {count} it gave shape {shape}")
    return list(output)
