"""What the true simulator might be, where emulators stand in for it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.paths import ErrorPaths

from ..problem import Problem

__all__ = ["EmulatorError"]


class EmulatorError:
    """``count`` draws of the error of each emulator, in units of the responses' scale. With none it is 0."""

    def __init__(self, problem: Problem, count: int, rng: np.random.Generator) -> None:
        self.problem, self.count, self.callers = problem, count, problem.simulator.emulators
        self.paths = {j: ErrorPaths(caller.function, count, rng) for j, caller in self.callers.items()}
        self.on_nodes = self.prepare(problem.quadrature.nodes)

    def prepare(self, x: Tensor) -> dict[int, Tensor]:
        """The part of the work that depends on ``x`` alone."""
        return {j: paths.x_part(x[:, self.callers[j].controls]) for j, paths in self.paths.items()}

    def _theta(self, unit: Tensor, j: int) -> Tensor:
        return self.problem.space.to_user(unit)[:, self.callers[j].order]

    def add(self, values: Tensor, unit: Tensor, draws: Tensor, x_parts: dict[int, Tensor]) -> Tensor:
        """``values`` (b, n, k) plus the error of draw ``draws[i]`` at ``unit[i]``."""
        columns, scale = list(values.unbind(-1)), self.problem.data.scale
        for j, paths in self.paths.items():
            columns[j] = columns[j] + paths.paired(x_parts[j], self._theta(unit, j), draws) / scale[j]
        return torch.stack(columns, -1) if self.paths else values

    def on_loss(self, unit: Tensor, delta: Tensor) -> Tensor:
        """(count, b): each draw's first-order effect on the L2 loss, given the discrepancies (b, N, k)."""
        loads = -2 * delta * self.problem.quadrature.weights[:, None] / self.problem.data.scale
        total = unit.new_zeros(self.count, len(unit))
        for j, paths in self.paths.items():
            total += paths.summed(self.on_nodes[j], self._theta(unit, j), loads[..., j])
        return total

    def at_runs(self, x: Tensor, unit: Tensor) -> Tensor:
        """(count, n, emulators): each draw's error at ``x[i]`` and ``unit[i]``, in the user's units."""
        inputs = {j: torch.cat([x[:, c.controls], self._theta(unit, j)], 1) for j, c in self.callers.items()}
        return torch.stack([paths.at_points(inputs[j]) for j, paths in self.paths.items()], -1)
