"""What the true simulator might be, where something with an error of its own stands in for it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..simulators.interface import ErrorDraws
from .posing import Problem

__all__ = ["SimulatorError"]


class _Source(NamedTuple):
    responses: slice
    draws: ErrorDraws


class SimulatorError:
    """``count`` draws of the error of all the responses, in units of their scale. It is false if there is none."""

    def __init__(self, problem: Problem, count: int, rng: np.random.Generator) -> None:
        self.problem, self.count = problem, count
        self._sources = []
        for first, adapter in problem.simulator.by_response.items():
            draws = adapter.draw_errors(count, rng)
            if draws is not None:
                self._sources.append(_Source(slice(first, first + adapter.outputs), draws))
        self.on_nodes = self.prepare(problem.quadrature.nodes)

    def __bool__(self) -> bool:
        return bool(self._sources)

    @property
    def width(self) -> int:
        """About how many numbers one draw at one θ leads to, besides its values."""
        return sum(source.draws.width(part) for source, part in zip(self._sources, self.on_nodes, strict=True))

    def prepare(self, x: Tensor) -> list[Any]:
        """The part of the work that depends on ``x`` alone."""
        return [source.draws.prepare(x) for source in self._sources]

    def add(self, values: Tensor, points: Tensor, draws: Tensor, prepared: list[Any]) -> Tensor:
        """``values`` (b, n, k) plus the error of draw ``draws[i]`` at ``points[i]``."""
        scale = self.problem.data.scale
        for (responses, errors), part in zip(self._sources, prepared, strict=True):
            error = errors.paired(part, self.problem.space.to_user(points), draws) / scale[responses]
            values = values + torch.nn.functional.pad(error, (responses.start, len(scale) - responses.stop))
        return values

    def on_loss(self, points: Tensor, discrepancy: Tensor) -> Tensor:
        """(count, b): each draw's first-order effect on the L2 loss, given the discrepancies (b, N, k)."""
        loads = -2 * self.problem.inner.weigh(discrepancy) / self.problem.data.scale
        total = points.new_zeros(self.count, len(points))
        for (responses, errors), part in zip(self._sources, self.on_nodes, strict=True):
            total += errors.summed(part, self.problem.space.to_user(points), loads[..., responses])
        return total

    def at_runs(self, x: Tensor, points: Tensor) -> Tensor:
        """(count, n, responses that have an error): each draw's at ``x[i]`` and ``points[i]``, in the user's units."""
        theta = self.problem.space.to_user(points)
        return torch.cat([source.draws.at_runs(x, theta) for source in self._sources], -1)
