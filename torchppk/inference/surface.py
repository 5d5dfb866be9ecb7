"""The estimated L2 loss, ‖ζ̂ − yˢ(·, θ)‖²."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from ..gp.belief import Estimate
from ..losses.base import gauss_newton, working_minima
from ..losses.model import Model
from ..losses.search import Landscape, Scan, scan_points
from .emulator_error import EmulatorError

__all__ = ["Surface"]

_PATHS = 128


class Surface(Estimate):
    """ζ̂ is the posterior mean under the model's own priors. It does not depend on the calibration method."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.problem, model.pilot.minima[0], model.priors, model.smoothers)
        self.model = model

    def delta(self, unit: Tensor) -> Tensor:
        """(B, q) -> (B, N, k)."""
        return self.reality - self.problem.at_nodes(unit)

    @property
    def landscape(self) -> Landscape:
        problem = self.problem
        return Landscape(
            lambda unit: problem.squared_norm(self.delta(unit)),
            lambda unit: gauss_newton(problem, unit),
            2 * problem.at_nodes.width,
            problem.simulator.batched,
        )

    @cached_property
    def scan(self) -> Scan:
        q = self.problem.space.size
        count = min(q, 4) * (128 if self.landscape.cheap else 32)
        return self.landscape.scan(scan_points(count, q, self.model.tuning.seed, self.reality))

    def search(self, also: Tensor) -> Minima:
        """The local minima, best first, from a scan and from the points ``also``."""
        starts = torch.cat([self.landscape.starts(self.scan), also[: 8 if self.landscape.cheap else 2]])
        return working_minima(self.landscape.minima(starts))

    @cached_property
    def emulator_error(self) -> EmulatorError:
        return EmulatorError(self.problem, _PATHS, np.random.default_rng([self.model.tuning.seed, 1]))

    def lead(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """By how much the loss at each of ``unit[1:]`` exceeds that at ``unit[0]``, and its standard error."""
        delta = self.delta(unit)
        values, error = self.problem.squared_norm(delta), self.emulator_error.on_loss(unit, delta)
        variance = 4 * self.covariance(delta[1:] - delta[0]).diagonal()
        return values[1:] - values[0], (variance.clamp(min=0) + (error[:, 1:] - error[:, :1]).var(0)).sqrt()
