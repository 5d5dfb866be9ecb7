"""Draws of θ*: for each draw of reality, and of the emulator's error, the θ that fits it best."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.chunks import by_rows
from torchppk_emulators.optimize import Minima, box_step

from ..losses.search import descend
from .emulator_error import EmulatorError
from .hyperparameters import Mixture
from .local import Local
from .realities import Realities, spanning_directions

__all__ = ["Ensemble"]

_CANDIDATES = 160
_PROBES = 16
_LINEAR_ENOUGH = 0.1  # the error allowed in a linearised draw, in standard deviations


class Ensemble:
    """``unit`` (count, q) holds the draws. ``basins`` are the surface's minima; ``local`` is at the best."""

    def __init__(self, local: Local, basins: Tensor, mixture: Mixture) -> None:
        self.local, surface = local, local.surface
        self.problem = problem = surface.problem
        simulator, rng = problem.simulator, np.random.default_rng([surface.model.tuning.seed, 3])
        count = 512 if not simulator.batched else 1024 if simulator.emulators else 2048
        order = surface.scan.values.nan_to_num(torch.inf).argsort()[:_CANDIDATES]
        candidates = torch.cat([basins, surface.scan.points[order]])
        values = by_rows(problem.at_nodes, candidates, width=problem.at_nodes.width)
        works = values.isfinite().all(2).all(1)
        candidates, changes = candidates[works], values[works] - local.values
        directions = spanning_directions(local.jacobian, changes, problem.quadrature.weights)
        self.realities = Realities(surface, mixture, directions, count, rng)
        self.error = error = EmulatorError(problem, count, rng)
        self.draws = torch.arange(count, device=candidates.device)

        # Each draw's loss at each candidate, and at its linearised minimum, less that at the centre.
        gains = problem.squared_norm(changes) - 2 * self.realities.products(changes, local.values)
        delta = surface.reality - local.values
        gains += error.on_loss(candidates, delta - changes) - error.on_loss(local.unit[None], delta[None])
        gradient = -2 * self.realities.products(local.jacobian.permute(2, 0, 1), local.values)
        gradient += local.emulator_gradients(error)
        step = self._newton(local.unit.expand_as(gradient), gradient)
        self.unit = (local.unit + step).clamp(0, 1)
        promised = (step * (gradient + step @ local.hessian / 2)).sum(1)

        best = gains.min(1)
        elsewhere = self.draws[best.values < promised - 1e-9 * promised.abs()]
        if error.paths or local.on_ridge.any() or not self._is_linear(step):
            self._improve(self.draws, self.unit, candidates[best.indices])
        elif len(elsewhere):
            self._improve(elsewhere, self.unit[elsewhere], candidates[best.indices[elsewhere]])
        if local.on_ridge.any():
            self._scatter(rng)

    def _loss(self, unit: Tensor, draws: Tensor) -> Tensor:
        values = self.error.add(self.problem.at_nodes(unit), unit, draws, self.error.on_nodes)
        return self.problem.squared_norm(self.realities.on_nodes(draws) - values)

    @property
    def _width(self) -> int:
        return 2 * self.problem.at_nodes.width + sum(part.shape[1] for part in self.error.on_nodes.values())

    def _values(self, unit: Tensor, draws: Tensor) -> Tensor:
        return by_rows(self._loss, unit, draws, width=self._width).nan_to_num(torch.inf)

    def _newton(self, unit: Tensor, gradient: Tensor) -> Tensor:
        hessian = self.local.hessian.expand(len(unit), -1, -1)
        return box_step(gradient, hessian, -unit, 1 - unit, passes=min(unit.shape[1] + 1, 4))

    def _is_linear(self, step: Tensor) -> bool:
        """Whether draws out to the far tail are nearly at their true minima."""
        order = (step @ self.local.hessian * step).sum(1).argsort(descending=True)
        probes = order[len(order) // 100 : len(order) // 5][:: len(order) // (5 * _PROBES)]
        with torch.enable_grad():
            unit = self.unit[probes].requires_grad_()
            (gradient,) = torch.autograd.grad(self._loss(unit, probes).sum(), unit)
        missed = self._newton(unit.detach(), gradient).abs()
        return bool(gradient.isfinite().all() and (missed <= _LINEAR_ENOUGH * step.std(0) + 1e-12).all())

    def _descend(self, draws: Tensor, start: Tensor) -> Minima:
        shifts = self.unit - self.local.unit
        typical = float((shifts @ self.local.hessian * shifts).sum(1).median())
        return descend(
            lambda unit, rows: self._loss(unit, draws[rows]),
            start,
            self.local.hessian,
            self._width,
            radius=0.1,
            atol=1e-3 * typical / len(self.local.unit),
            iterations=40,
        )

    def _improve(self, draws: Tensor, first: Tensor, second: Tensor) -> None:
        """Minimise these draws, each from the better of two starts."""
        better = self._values(first, draws) <= self._values(second, draws)
        self.unit[draws] = self._descend(draws, torch.where(better[:, None], first, second)).point

    def _scatter(self, rng: np.random.Generator) -> None:
        """On a ridge every point fits equally well, so reach it from random starts."""
        start = torch.where(self.local.on_ridge, self.unit.new_tensor(rng.random(self.unit.shape)), self.unit)
        found, reached = self._descend(self.draws, start), self._values(self.unit, self.draws)
        slack = (self._values(self.local.unit.expand_as(start), self.draws) - reached).abs().median()
        self.unit = torch.where(
            (found.value <= reached + 0.1 * slack + 1e-20)[:, None], found.point, self.unit
        )

    def simulated(self, x: Tensor) -> Tensor:
        """(count, n, k): the true simulator at ``x`` and θ*, as each draw has it."""
        evaluator, parts = self.problem.simulator.at(x), self.error.prepare(x)

        def function(rows: Tensor) -> Tensor:
            return self.error.add(evaluator(self.unit[rows]), self.unit[rows], rows, parts)

        return by_rows(function, self.draws, width=evaluator.width + self._width)
