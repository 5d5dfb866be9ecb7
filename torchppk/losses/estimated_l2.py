"""The estimated L2 loss, ‖ζ̂ − yˢ(·, θ)‖², by which every method's result is judged."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..pilot.model import CalibrationModel
from ..search.landscape import Landscape, Scan, scan_points, working_minima
from .formula import gauss_newton

__all__ = ["EstimatedL2Loss"]


class EstimatedL2Loss:
    """ζ̂ is the posterior mean of reality under the model's own priors."""

    def __init__(self, model: CalibrationModel) -> None:
        self.model, self.problem, self.reality = model, model.problem, model.reality()

    def discrepancy(self, points: Tensor) -> Tensor:
        """(B, q) -> (B, N, k)."""
        return self.reality.values - self.problem.at_nodes(points)

    def __call__(self, points: Tensor) -> Tensor:
        return self.problem.squared_norm(self.discrepancy(points))

    @property
    def landscape(self) -> Landscape:
        problem = self.problem
        width = 2 * problem.at_nodes.width
        return Landscape(self, lambda points: gauss_newton(problem, points), width, problem.simulator.batched)

    @cached_property
    def scan(self) -> Scan:
        q = self.problem.space.size
        count = min(q, 4) * (128 if self.landscape.cheap else 32)
        return self.landscape.scan(scan_points(count, q, self.model.tuning.seed, self.reality.values))

    def search(self, also: Tensor) -> Minima:
        """The local minima, best first, from a scan and from the points ``also``."""
        starts = torch.cat([self.landscape.starts(self.scan), also[: 8 if self.landscape.cheap else 2]])
        return working_minima(self.landscape.minima(starts))
