"""Posterior draws of an emulator's error: the difference between the true simulator and the emulator's mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..simulators.interface import ErrorDraws
from .posing import Problem

__all__ = ["SimulatorError"]


class SimulatorError:
    """``count`` draws of the error of all the responses, in units of their scale. It is false if there is none."""

    def __init__(self, problem: Problem, count: int, rng: np.random.Generator) -> None:
        self.problem, self.count = problem, count
        self._sources: list[tuple[slice, ErrorDraws]] = []
        for first, adapter in problem.simulator.by_response.items():
            draws = adapter.draw_errors(count, rng)
            if draws is not None:
                self._sources.append((slice(first, first + adapter.outputs), draws))
        self.on_nodes = self.prepare(problem.quadrature.nodes)

    def __bool__(self) -> bool:
        return bool(self._sources)

    @property
    def width(self) -> int:
        """About how many intermediate numbers one draw at one θ takes, which sets the size of a chunk."""
        return sum(errors.width(part) for (_, errors), part in zip(self._sources, self.on_nodes, strict=True))

    def prepare(self, x: Tensor) -> list[Any]:
        """The part of the work that depends on ``x`` alone."""
        return [errors.prepare(x) for _, errors in self._sources]

    def add(self, values: Tensor, points: Tensor, draws: Tensor, prepared: list[Any]) -> Tensor:
        """``values`` (b, n, k) plus the error of draw ``draws[i]`` at ``points[i]``."""
        scale = self.problem.data.scale
        for (responses, errors), part in zip(self._sources, prepared, strict=True):
            error = errors.paired(part, self.problem.space.to_user(points), draws) / scale[responses]
            values = values + torch.nn.functional.pad(error, (responses.start, len(scale) - responses.stop))
        return values

    def on_loss(self, points: Tensor, discrepancy: Tensor) -> Tensor:
        """Return each draw's first-order effect (count, b) on the L2 loss, −2⟨δ, error⟩, for δ (b, N, k)."""
        weighted = -2 * self.problem.inner.weigh(discrepancy) / self.problem.data.scale
        total = points.new_zeros(self.count, len(points))
        for (responses, errors), part in zip(self._sources, self.on_nodes, strict=True):
            total += errors.summed(part, self.problem.space.to_user(points), weighted[..., responses])
        return total

    def at_runs(self, x: Tensor, points: Tensor) -> Tensor:
        """Return the errors (count, n, emulated responses) at ``x[i]`` and ``points[i]``, in the user's units."""
        theta = self.problem.space.to_user(points)
        return torch.cat([errors.at_runs(x, theta) for _, errors in self._sources], -1)
