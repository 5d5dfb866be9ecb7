"""The choice between autograd and finite differences, and the steps of those."""

from __future__ import annotations

import contextlib
import warnings

import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like

from ..parameters import ParameterSpace
from .caller import GraphCut
from .derivatives import Function, by_autograd, by_autograd_at_once, by_forward_mode, is_tracked
from .differences import Stencil, by_differences, by_one_sided_differences
from .verification import autograd_agrees, choose_steps, lengths

__all__ = ["Differentiator"]

_FIRST_STEP = 1e-4  # of the parameter's size: for second differences in float64, rounding and truncation balance here
_AUTOGRAD_ERROR = 1e-7
_DIFFERENCE_ERRORS = (1e-6, 2e-3)  # the least and the most that is assumed of finite differences
_NOTICEABLE = 0.1  # a parameter's size is at least the move that changes the output by this share of its scale
_SHRINKAGE = 0.01  # steps follow a parameter down to this share of the size at which they were chosen
_MUCH_CHANGED = 8  # a search with steps that were off by this factor is made again


class Differentiator:
    """A step is ``relative`` times the parameter's size, or times ``floor`` if that is larger.

    Only :meth:`verify` and :meth:`set_step` change the choice. Where autograd fails in one call, differences serve that
    call alone.
    """

    def __init__(self, autograd: bool, size: int) -> None:
        self.autograd = autograd
        self.relative, self.floor = [_FIRST_STEP] * size, [0.0] * size
        self.error = _DIFFERENCE_ERRORS[0]

    def __str__(self) -> str:
        return "autograd" if self.autograd else "finite differences"

    @property
    def rank_tolerance(self) -> float:
        """The relative error of a sensitivity, below which two of them count as the same."""
        return _AUTOGRAD_ERROR if self.autograd else self.error

    def steps(self, space: ParameterSpace, points: Tensor) -> Tensor:
        sizes = torch.maximum(space.magnitude(points.detach()), like(self.floor, points))
        return sizes * like(self.relative, points)

    def set_step(self, space: ParameterSpace, point: Tensor, parameter: int, step: float) -> None:
        """Use this step for one parameter, at and near ``point`` (q,)."""
        size = 2 * float(space.magnitude(point)[parameter]) + step
        self.relative[parameter], self.floor[parameter] = step / size, size

    def verify(self, function: Function, space: ParameterSpace, points: Tensor, settled: bool) -> bool:
        """Check the derivatives at ``points`` (B, q), and mend them. Return whether they were sound.

        Unless the points are ``settled`` near the answer, they say how noisy the simulator is but not how large θ is.
        """
        sizes = self._sizes(function, space, points) if settled else space.magnitude(points)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self.autograd and autograd_agrees(function, space, points, torch.minimum(sizes, space.width)):
                return True
        was_autograd, before = self.autograd, self.steps(space, points[0])
        self.autograd = False
        self._choose_steps(function, space, points[0], sizes[0], settled)
        change = (self.steps(space, points[0]) / before).log().abs()
        return not was_autograd and bool((change.exp() < _MUCH_CHANGED).all())

    def _sizes(self, function: Function, space: ParameterSpace, points: Tensor) -> Tensor:
        """A parameter that happens to be near 0 takes its size from its effect."""
        slopes = lengths(self.linearise(function, space, points.detach())[1]).nan_to_num(0.0)
        by_effect = torch.minimum(_NOTICEABLE / slopes, space.extent(points))
        return torch.where(space.in_logs, 1.0, torch.maximum(space.magnitude(points), by_effect))

    def _choose_steps(
        self, function: Function, space: ParameterSpace, point: Tensor, sizes: Tensor, settled: bool
    ) -> None:
        steps, errors = choose_steps(function, space, point, sizes)
        found = errors.isfinite()
        floor = torch.where(sizes > space.magnitude(point), sizes, _SHRINKAGE * sizes * settled)
        self.relative = torch.where(found, steps / sizes, like(self.relative, point)).tolist()
        self.floor = torch.where(found, floor, like(self.floor, point)).tolist()
        self.error = float(torch.where(found, errors, 0.0).max().clamp(*_DIFFERENCE_ERRORS))

    def _stencil(self, space: ParameterSpace, points: Tensor) -> Stencil:
        return Stencil.within(space, points, self.steps(space, points))

    def values(self, function: Function, space: ParameterSpace, points: Tensor) -> Tensor:
        if not is_tracked(points):
            with torch.no_grad():
                return function(points.detach())
        if self.autograd:
            with contextlib.suppress(GraphCut):
                return function(points)
        return by_differences(function, points, self._stencil(space, points), curved=False)[0]

    def linearise(
        self, function: Function, space: ParameterSpace, points: Tensor, *, at_once: bool = False, rough: bool = False
    ) -> tuple[Tensor, Tensor]:
        """``at_once`` suits a small batch. A ``rough`` Jacobian takes half the calls, and has no graph."""
        if self.autograd:
            try:
                return (by_autograd_at_once if at_once else by_autograd)(function, points)
            except GraphCut:  # a branch that the trials did not reach
                pass
            except RuntimeError:  # under vmap, torch.autograd is not to be had
                with contextlib.suppress(GraphCut, RuntimeError):
                    return by_forward_mode(function, points)
        if rough:
            return self.estimate(function, space, points)
        return by_differences(function, points, self._stencil(space, points))

    def estimate(self, function: Function, space: ParameterSpace, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values and a rough Jacobian, by one-sided differences."""
        return by_one_sided_differences(function, points, self._stencil(space, points))

    def bend(self, function: Function, space: ParameterSpace, point: Tensor, loads: Tensor) -> Tensor:
        """(q, q): the Hessian at ``point`` (q,) of the outputs, summed with the weights ``loads`` (n, k)."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = point[None].clone().requires_grad_()
            gradient = self._gradient(function, space, leaf, loads) + 0 * leaf[0]  # a linear simulator's has no graph
            return torch.cat([torch.autograd.grad(entry, leaf, retain_graph=True)[0] for entry in gradient])

    def _gradient(self, function: Function, space: ParameterSpace, leaf: Tensor, loads: Tensor) -> Tensor:
        if self.autograd:
            with contextlib.suppress(GraphCut):
                return torch.autograd.grad((function(leaf) * loads).sum(), leaf, create_graph=True)[0][0]
        return loads.flatten() @ by_differences(function, leaf, self._stencil(space, leaf))[1][0].flatten(0, 1)

    def record(self) -> Archive:
        return {
            "steps": None if self.autograd else {"relative": self.relative, "floor": self.floor, "error": self.error}
        }

    def restore(self, saved: Archive) -> None:
        steps = saved["steps"]
        if steps is not None:
            self.autograd = False
            self.relative, self.floor, self.error = list(steps["relative"]), list(steps["floor"]), steps["error"]
