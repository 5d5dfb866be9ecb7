"""A landscape and its minima in the unit cube between the bounds, where a :class:`Loss`'s own methods work."""

from __future__ import annotations

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..problem.parameters import ParameterSpace
from ..search.landscape import Landscape
from ..search.objective import Expansion

__all__ = ["landscape_in_cube", "minima_in_cube"]


def _slopes(space: ParameterSpace, unit: Tensor) -> Tensor:
    """d point / d unit."""
    with torch.enable_grad():
        leaf = unit.detach().requires_grad_()
        return torch.autograd.grad(space.from_cube(leaf).sum(), leaf)[0]


def landscape_in_cube(landscape: Landscape) -> Landscape:
    space = landscape.space

    def expand(unit: Tensor) -> Expansion:
        (value, gradient, curvature), slopes = landscape.expand(space.from_cube(unit)), _slopes(space, unit)
        return Expansion(value, gradient * slopes, curvature * slopes[:, None] * slopes[:, :, None])

    cube = ParameterSpace([(0, 1)] * space.size, space.low.device).to(space.low.dtype)
    return landscape._replace(
        function=lambda unit: landscape.function(space.from_cube(unit)), expand=expand, space=cube
    )


def minima_in_cube(space: ParameterSpace, minima: Minima) -> Minima:
    unit = space.to_cube(minima.point)
    slopes = _slopes(space, unit)
    return minima._replace(point=unit, hessian=minima.hessian * slopes[:, None] * slopes[:, :, None])
