"""Levenberg–Marquardt as a torch optimiser."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..problem.simulator.derivatives import computing
from ..search.marquardt import Marquardt
from .base import Loss

__all__ = ["LevenbergMarquardt"]


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimises a calibration loss over its θ, within the bounds. It needs no learning rate and no closure.

    Args:
        loss: Any of the library's losses. The optimiser needs its curvature, so it takes the loss, not its parameters.
        max_iter: The most trial steps in one call of :meth:`step`. A trial that raises the loss is retracted.
        damping: That of the first trial, relative to the curvature.

    Example:
        >>> loss = PPKLoss(simulator, x, y, bounds=[(0, 3)], theta0=[1.0])
        >>> optimizer = LevenbergMarquardt(loss)
        >>> for _ in range(5):
        ...     value = optimizer.step()
    """

    def __init__(self, loss: Loss, max_iter: int = 20, damping: float = 1e-3) -> None:
        if not isinstance(loss, Loss):
            raise TypeError(f"LevenbergMarquardt takes the loss itself, such as a PPKLoss, not {type(loss).__name__}.")
        if not isinstance(max_iter, int) or max_iter < 1 or not damping > 0:
            raise ValueError(f"max_iter must be at least 1 and damping above 0, not {max_iter!r} and {damping!r}.")
        super().__init__([loss.raw_theta], {"max_iter": max_iter, "damping": damping})
        self.loss = loss

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "loss": self.loss}

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Move θ, and return the loss before the move, as torch's optimisers do. A closure is called once."""
        if closure is not None:
            with torch.enable_grad():
                closure()
        loss, (group,) = self.loss, self.param_groups
        with computing():
            before, landscape = loss(), loss.formula.landscape()
            if not before.isfinite():
                raise ValueError(
                    f"The simulator fails or returns NaN at theta = {loss.theta.tolist()}. Start elsewhere."
                )
            start = landscape.space.from_raw(loss.raw_theta.detach())
            found = landscape.descend(start[None], Marquardt(group["max_iter"], damping=group["damping"]))
            loss._place(found.point[0], inside=torch.finfo(start.dtype).eps)
        return before
