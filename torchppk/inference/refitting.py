"""The θ that fits a draw of reality best: by a search of its own, or by regression on draws that had one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import Minima
from torchppk_emulators.shared.chunks import by_rows

from ..losses.batch_loss import distance_on_nodes
from ..model.simulator_error import SimulatorError
from ..problem.quadrature import sobol_points
from ..search.marquardt import BatchObjective, Box, Marquardt, QuadraticModel, in_chunks
from ..search.objective import TEMPORARIES
from ..simulators.derivatives import by_autograd
from .linearisation import Linearisation
from .realities import RealityDraws

__all__ = ["Refitting", "predict_corrections"]

_PROBES = 16
_QUICK_STEPS = 4
_STEPS = 40
_OPEN = 0.5  # a parameter is left open if its draws have this share of the spread of its whole bounds
_LARGE_WORK = 2**13  # a simulator's inner work for a Jacobian, above which a draw's search is cut short
_FEW_STEPS = 10
_ROUGH_TOLERANCE = 0.01  # of a typical gain: errors of about a tenth of a standard deviation
_CLOSE_ENOUGH = 0.06  # standard deviations of error in the outer draws; an interval's end moves by much less
_QUADRATIC = 0.3  # the size of the quadratic terms beside the linear ones, so that the ridge shrinks them more
_RIDGE = 0.3  # light, since a search finds a correction with little noise


@dataclass(frozen=True)
class Refitting:
    """Searches for the best fit to draws of reality. ``gain`` is the decrease that a typical Newton step predicts.

    The methods take ``draws`` (b,), which are indices, and the ``points`` (b, q) that go with them.
    """

    local: Linearisation
    realities: RealityDraws
    error: SimulatorError
    gain: float

    @property
    def width(self) -> int:
        return TEMPORARIES * self.local.problem.at_nodes.width + self.error.width

    def _loss(self, points: Tensor, draws: Tensor) -> Tensor:
        values = self.error.add(self.local.problem.at_nodes(points), points, draws, self.error.on_nodes)
        return self.local.problem.squared_norm(self.realities.on_nodes(draws) - values)

    def values(self, points: Tensor, draws: Tensor) -> Tensor:
        return by_rows(self._loss, points, draws, width=self.width).nan_to_num(torch.inf)

    def _expand(self, points: Tensor, draws: Tensor) -> QuadraticModel:
        """Build each point's own Gauss–Newton model."""
        values, jacobian = self.local.problem.at_nodes.linearise(points, rough=True)
        if self.error:
            nothing = torch.zeros_like(values)
            error, slopes = by_autograd(lambda at: self.error.add(nothing, at, draws, self.error.on_nodes), points)
            values, jacobian = values + error, jacobian + slopes
        return distance_on_nodes(self.local.problem, self.realities.on_nodes(draws), values, jacobian)

    def _expand_quickly(self, points: Tensor, draws: Tensor) -> QuadraticModel:
        """Build models that share the curvature at the minimum, so that autograd needs one pass."""
        with torch.enable_grad():
            leaves = points.detach().requires_grad_()
            value = self._loss(leaves, draws)
            (gradient,) = torch.autograd.grad(value.sum(), leaves)
        return QuadraticModel(value.detach(), gradient, self.local.hessian.expand(len(points), -1, -1))

    def _minimise(self, objective: BatchObjective, draws: Tensor, start: Tensor, steps: int) -> Minima:
        space = self.local.space
        optimiser = Marquardt(steps, rtol=0.0, atol=self._tolerance)
        box = Box.of(space).holding(self.local.discrete, start)
        return optimiser.minimise(lambda points, rows: objective(points, draws[rows]), start, box)

    @cached_property
    def _tolerance(self) -> float:
        return self.local.loss.objective().budget.draw_settled * self.gain

    def descend(self, draws: Tensor, start: Tensor) -> Minima:
        """Minimise each draw's loss. Most need a step or two with the shared curvature, and the rest get their own."""
        problem = self.local.problem
        if self.error and not problem.data.controls and problem.simulator.work * len(self.local.point) > _LARGE_WORK:
            return self._descend_with_fixed_errors(draws, start)
        thorough = in_chunks(self._expand, self.width * (1 + len(self.local.point) // TEMPORARIES))
        if not self.local.problem.simulator.differentiator.uses_autograd:
            return self._minimise(thorough, draws, start, _STEPS)
        found = self._minimise(in_chunks(self._expand_quickly, self.width), draws, start, _QUICK_STEPS)
        rest = (found.remaining > self._tolerance).nonzero()[:, 0]
        if len(rest):
            further = self._minimise(thorough, draws[rest], found.point[rest], _STEPS)
            for stored, better in zip(found, further, strict=True):
                stored[rest] = better
        return found

    def _descend_with_fixed_errors(self, draws: Tensor, start: Tensor) -> Minima:
        """Minimise on a large emulator of a few responses, with each draw's error held as it is at one point.

        That error has the right covariance. Following it would double the price of a step, and its roughness would
        keep the search from settling.
        """
        problem, space = self.local.problem, self.local.space
        nothing = start.new_zeros(len(draws), *self.local.values.shape)
        add = partial(self.error.add, prepared=self.error.on_nodes)
        targets = self.realities.on_nodes(draws) - by_rows(
            add, nothing, self._typical_points(start), draws, width=self.width
        )

        def expand(points: Tensor, rows: Tensor) -> QuadraticModel:
            return distance_on_nodes(problem, targets[rows], *self.local.problem.at_nodes.linearise(points, rough=True))

        optimiser = Marquardt(_FEW_STEPS, rtol=0.0, atol=_ROUGH_TOLERANCE * self.gain)
        return optimiser.minimise(in_chunks(expand, self.width), start, Box.of(space))

    def _typical_points(self, start: Tensor) -> Tensor:
        """Spread the parameters that the data leave open. They pile up on their bounds, where an emulator is worst."""
        space = self.local.space
        anywhere = space.from_cube(like(sobol_points(len(start), space.size, 0), start))
        is_open = space.bounded & (start.std(0, correction=0) > _OPEN * anywhere.std(0, correction=0))
        return space.confine(torch.where(is_open, anywhere, start))

    def farthest(self, points: Tensor) -> Tensor:
        """Sort the draws by how far their ``points`` are from the minimum, the farthest first."""
        steps = points - self.local.point
        return (steps @ self.local.hessian * steps).sum(1).argsort(descending=True)

    def are_minima(self, points: Tensor, probes: Tensor) -> bool:
        """Whether a sample of the draws ``probes`` are close enough to their minima at ``points``."""
        probes = probes[:: max(len(probes) // _PROBES, 1)][:_PROBES]
        _, gradient, curvature = self._expand_quickly(points[probes], probes)
        missed = self.local.newton(gradient, points[probes], curvature) / self.spread(points)
        return bool(gradient.isfinite().all() and (missed.square().mean(0).sqrt() <= _CLOSE_ENOUGH).all())

    def spread(self, points: Tensor) -> Tensor:
        """Estimate standard deviations (q,) from the mean absolute deviation, which is robust to a far draw."""
        return (points - points.mean(0)).abs().mean(0) * math.sqrt(math.pi / 2) + 1e-12 * self.local.span


def predict_corrections(moves: Tensor, known: Tensor, corrections: Tensor) -> Tensor:
    """Predict each draw's true minimum less its linearised one (count, q), by ridge regression on those ``known``.

    The regressors are the linear and quadratic terms of the linearised ``moves`` (count, q), whitened. What a quadratic
    misses grows with the move, so far draws weigh less.
    """
    left, singular, _ = torch.linalg.svd(moves / moves.std(0).clamp(min=1e-300), full_matrices=False)
    scores = left[:, singular > 1e-6 * singular[0]] * math.sqrt(len(moves))
    first, second = torch.triu_indices(scores.shape[1], scores.shape[1], device=moves.device)
    terms = torch.cat([scores, _QUADRATIC * scores[:, first] * scores[:, second]], 1)
    weights = 1 / (1 + scores[known].square().sum(1, keepdim=True))
    weights = weights / weights.mean()
    design = weights * terms[known]
    ridge = _RIDGE * torch.diag(terms.new_ones(terms.shape[1]))
    return terms @ torch.linalg.solve(design.T @ design + ridge, design.T @ (weights * corrections))
