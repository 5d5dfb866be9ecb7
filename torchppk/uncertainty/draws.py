"""Draws of θ*: for each draw of reality, and of the emulator's error, the θ that fits it best."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import Minima, box_step
from torchppk_emulators.shared.chunks import by_rows

from ..discrepancy.mixture import RealityMixture
from ..search.landscape import descend
from .linearisation import Linearisation
from .realities import RealityDraws, spanning_directions
from .simulator_error import SimulatorError

__all__ = ["ParameterDraws"]

_CANDIDATES = 160
_BASINS = 4
_PROBES = 16
_LINEAR_ENOUGH = 0.1  # the error allowed in a linearised draw, in standard deviations


def _newton(unit: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
    return box_step(gradient, hessian.expand(len(unit), -1, -1), -unit, 1 - unit, passes=min(unit.shape[1] + 1, 4))


class ParameterDraws:
    """``points`` (count, q) holds the draws. ``basins`` are the surface's minima; ``local`` is at the best."""

    def __init__(self, local: Linearisation, basins: Tensor, mixture: RealityMixture) -> None:
        self.local, surface = local, local.loss
        self.problem = problem = surface.problem
        simulator, rng = problem.simulator, np.random.default_rng([surface.model.tuning.seed, 3])
        count = 512 if not simulator.batched else 1024 if simulator.emulators else 2048
        order = surface.scan.values.nan_to_num(torch.inf).argsort()[:_CANDIDATES]
        candidates = torch.cat([basins, surface.scan.points[order]])
        values = by_rows(problem.at_nodes, candidates, width=problem.at_nodes.width)
        works = values.isfinite().all(2).all(1)
        candidates, changes = candidates[works], values[works] - local.values
        directions = spanning_directions(local.jacobian, changes, problem.weights)
        self.realities = RealityDraws(surface.reality, mixture, directions, count, rng)
        self.error = error = SimulatorError(problem, count, rng)
        self.draws = torch.arange(count, device=candidates.device)

        # Each draw's loss at each candidate, less that at the centre.
        gains = problem.squared_norm(changes) - 2 * self.realities.products(changes, local.values)
        delta = surface.reality.values - local.values
        gains += error.on_loss(candidates, delta - changes) - error.on_loss(local.point[None], delta[None])

        # Each draw goes to the basin where its linearised minimum is lowest. A tie is settled by lot.
        rivals = [] if local.on_ridge.any() else [Linearisation(surface, unit, error) for unit in basins[1:_BASINS]]
        steps, drops = (torch.stack(part, 1) for part in zip(*map(self._linearise, [local, *rivals]), strict=True))
        lot = 1 + 1e-3 * like(rng.random(drops.shape), drops)
        promised, basin = (gains[:, : drops.shape[1]] + drops * lot).min(1)
        self.points = (basins[basin] + steps[self.draws, basin]).clamp(0, 1)
        self._typical = float(drops[:, 0].abs().median())

        best, centre = gains.min(1), (local.point + steps[:, 0]).clamp(0, 1)
        elsewhere = self.draws[(best.values < promised - 1e-3 * promised.abs()) | (basin > 0)]
        if error or local.on_ridge.any() or not self._is_linear(centre):
            self._improve(self.draws, self.points, candidates[best.indices])
        elif len(elsewhere):
            self._improve(elsewhere, self.points[elsewhere], candidates[best.indices[elsewhere]])
        if local.on_ridge.any():
            self._scatter(rng)

    def _linearise(self, local: Linearisation) -> tuple[Tensor, Tensor]:
        """Each draw's Newton step from this basin's minimum, and the change in its loss."""
        gradient = -2 * self.realities.products(local.jacobian.permute(2, 0, 1), local.values)
        gradient += local.error_gradients(self.error)
        step = _newton(local.point.expand_as(gradient), gradient, local.hessian)
        return step, (step * (gradient + step @ local.hessian / 2)).sum(1)

    def _loss(self, unit: Tensor, draws: Tensor) -> Tensor:
        values = self.error.add(self.problem.at_nodes(unit), unit, draws, self.error.on_nodes)
        return self.problem.squared_norm(self.realities.on_nodes(draws) - values)

    @property
    def _width(self) -> int:
        return 2 * self.problem.at_nodes.width + self.error.width

    def _values(self, unit: Tensor, draws: Tensor) -> Tensor:
        return by_rows(self._loss, unit, draws, width=self._width).nan_to_num(torch.inf)

    def _is_linear(self, linearised: Tensor) -> bool:
        """Whether draws out to the far tail are nearly at their true minima."""
        step = linearised - self.local.point
        order = (step @ self.local.hessian * step).sum(1).argsort(descending=True)
        probes = order[len(order) // 100 : len(order) // 5][:: len(order) // (5 * _PROBES)]
        with torch.enable_grad():
            unit = linearised[probes].requires_grad_()
            (gradient,) = torch.autograd.grad(self._loss(unit, probes).sum(), unit)
        missed = _newton(unit.detach(), gradient, self.local.hessian).abs()
        return bool(gradient.isfinite().all() and (missed <= _LINEAR_ENOUGH * step.std(0) + 1e-12).all())

    def _descend(self, draws: Tensor, start: Tensor) -> Minima:
        return descend(
            lambda unit, rows: self._loss(unit, draws[rows]),
            start,
            self.local.hessian,
            self._width,
            radius=0.1,
            atol=2e-3 * self._typical / len(self.local.point),
            iterations=40,
        )

    def _improve(self, draws: Tensor, first: Tensor, second: Tensor) -> None:
        """Minimise these draws, each from the better of two starts."""
        better = self._values(first, draws) <= self._values(second, draws)
        self.points[draws] = self._descend(draws, torch.where(better[:, None], first, second)).point

    def _scatter(self, rng: np.random.Generator) -> None:
        """On a ridge every point fits equally well, so reach it from random starts."""
        start = torch.where(self.local.on_ridge, self.points.new_tensor(rng.random(self.points.shape)), self.points)
        found, reached = self._descend(self.draws, start), self._values(self.points, self.draws)
        as_good = found.value <= reached + 0.1 * self._typical + 1e-20
        self.points = torch.where(as_good[:, None], found.point, self.points)

    def simulated(self, x: Tensor) -> Tensor:
        """(count, n, k): the true simulator at ``x`` and θ*, as each draw has it."""
        evaluator, parts = self.problem.simulator.at(x), self.error.prepare(x)

        def function(rows: Tensor) -> Tensor:
            return self.error.add(evaluator(self.points[rows]), self.points[rows], rows, parts)

        return by_rows(function, self.draws, width=evaluator.width + self._width)
