"""An optimiser for a training loop that uses the loss's own curvature."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..search.marquardt import Marquardt
from ..simulators.derivatives import no_graph
from .module import Loss

__all__ = ["LevenbergMarquardt"]

_SAME_RATIO = 1e-5  # a closure that only rescales the loss, even in float32, keeps its ratio to it this closely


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
        super().__init__(loss._coordinates.trained(loss), {"max_iter": max_iter, "damping": damping})
        self.loss = loss

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "loss": self.loss}

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Move θ, and return the loss before the move, as torch's optimisers do.

        A closure is called before and after the move. If it adds a term to the loss, which this optimiser has no
        curvature for, θ is put back and a ``ValueError`` is raised.
        """
        loss, (group,) = self.loss, self.param_groups
        before, ratio = self._value(closure)
        if not before.isfinite():
            raise ValueError(f"The simulator fails or returns NaN at theta = {loss.theta.tolist()}. Start elsewhere.")
        with no_graph():
            start, optimiser = loss._point(), Marquardt(group["max_iter"], damping=group["damping"])
            found = loss.formula.objective().descend(start[None], optimiser)
            inside = torch.finfo(start.dtype).eps
            loss._place(found.point[0], inside)
        if ratio is not None and not math.isclose(ratio, self._value(closure)[1] or 0.0, rel_tol=_SAME_RATIO):
            loss._place(start, inside)
            raise ValueError(
                "The closure returns something other than the loss, but LevenbergMarquardt minimises the loss alone. "
                "Give a penalty on θ as the loss's prior=, or use torch.optim.LBFGS, which follows its closure."
            )
        return before

    def _value(self, closure: Callable[[], Any] | None) -> tuple[Tensor, float | None]:
        """Return the loss and, if the closure gives a value, that value's ratio to it."""
        with torch.enable_grad():
            theirs = closure() if closure is not None else None
        with no_graph():
            ours = self.loss()
            return ours, None if theirs is None or not ours > 0 else float(theirs) / float(ours)
