"""Draws from the posterior of θ*, each the best fit to one draw of reality."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import Minima
from torchppk_emulators.shared.chunks import by_rows

from ..losses.batch_loss import distance_on_nodes
from ..model.mixture import RealityMixture
from ..model.posing import Problem
from ..model.simulator_error import SimulatorError
from ..problem.quadrature import sobol_points
from ..search.marquardt import BatchObjective, Box, Marquardt, QuadraticModel, in_chunks
from ..search.objective import TEMPORARIES
from ..simulators.derivatives import by_autograd
from ..simulators.simulator import Evaluator
from .linearisation import Linearisation
from .prior_update import Basin, update_by_prior
from .realities import RealityDraws, spanning_directions

__all__ = ["ParameterDraws"]


# ----------------------------------------------------------------------------------------------------------------------
# The θ that fits each draw of reality best, for as few calls of the simulator as will do.

_PROBES = 16
_TOLERANCE = 1e-3  # of a typical draw's gain: it leaves errors of about 3% of a standard deviation
_QUICK_STEPS = 4
_STEPS = 40
_OPEN = 0.5  # a parameter is left open if its draws have this share of the spread of its whole bounds
_DEAR = 2**13  # a simulator's inner work for a Jacobian, above which a draw's search is cut short
_DEAR_STEPS = 10
_DEAR_TOLERANCE = 0.01  # of a typical gain: errors of about a tenth of a standard deviation
_CLOSE_ENOUGH = 0.06  # standard deviations of error in the outer draws; an interval's end moves by much less
_BEND = 0.3  # the size of the quadratic terms beside the linear ones, so that the ridge shrinks them more
_RIDGE = 0.3  # light, since a search finds a correction with little noise


@dataclass(frozen=True)
class Refitting:
    """``draws`` (b,) are numbers of draws, and ``points`` (b, q) go with them. ``gain`` is a typical draw's."""

    local: Linearisation
    realities: RealityDraws
    error: SimulatorError
    gain: float

    @property
    def simulator(self) -> Evaluator:
        return self.local.problem.at_nodes

    @property
    def width(self) -> int:
        return TEMPORARIES * self.local.problem.at_nodes.width + self.error.width

    def _loss(self, points: Tensor, draws: Tensor) -> Tensor:
        values = self.error.add(self.simulator(points), points, draws, self.error.on_nodes)
        return self.local.problem.squared_norm(self.realities.on_nodes(draws) - values)

    def values(self, points: Tensor, draws: Tensor) -> Tensor:
        return by_rows(self._loss, points, draws, width=self.width).nan_to_num(torch.inf)

    def _expand(self, points: Tensor, draws: Tensor) -> QuadraticModel:
        """With each point's own curvature."""
        values, jacobian = self.simulator.linearise(points, rough=True)
        if self.error:
            nothing = torch.zeros_like(values)
            error, slopes = by_autograd(lambda at: self.error.add(nothing, at, draws, self.error.on_nodes), points)
            values, jacobian = values + error, jacobian + slopes
        return distance_on_nodes(self.local.problem, self.realities.on_nodes(draws), values, jacobian)

    def _expand_quickly(self, points: Tensor, draws: Tensor) -> QuadraticModel:
        """With the curvature of the minimum, so that autograd needs one pass."""
        with torch.enable_grad():
            leaves = points.detach().requires_grad_()
            value = self._loss(leaves, draws)
            (gradient,) = torch.autograd.grad(value.sum(), leaves)
        return QuadraticModel(value.detach(), gradient, self.local.hessian.expand(len(points), -1, -1))

    def _minimise(self, objective: BatchObjective, draws: Tensor, start: Tensor, steps: int) -> Minima:
        space = self.local.space
        optimiser = Marquardt(steps, rtol=0.0, atol=self._tolerance)
        box = Box(space.lower, space.upper).holding(self.local.discrete, start)
        return optimiser.minimise(lambda points, rows: objective(points, draws[rows]), start, box)

    @property
    def _tolerance(self) -> float:
        return (_TOLERANCE if self.local.problem.simulator.is_cheap else _DEAR_TOLERANCE) * self.gain

    def descend(self, draws: Tensor, start: Tensor) -> Minima:
        """Most draws need a step or two. The rest get their own curvature."""
        problem = self.local.problem
        if self.error and not problem.data.controls and problem.simulator.work * len(self.local.point) > _DEAR:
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
        """For a large emulator of a few responses. Each draw keeps the error that it has at one point.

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
            return distance_on_nodes(problem, targets[rows], *self.simulator.linearise(points, rough=True))

        optimiser = Marquardt(_DEAR_STEPS, rtol=0.0, atol=_DEAR_TOLERANCE * self.gain)
        return optimiser.minimise(in_chunks(expand, self.width), start, Box(space.lower, space.upper))

    def _typical_points(self, start: Tensor) -> Tensor:
        """Spread the parameters that the data leave open. They pile up on their bounds, where an emulator is worst."""
        space = self.local.space
        anywhere = space.from_cube(like(sobol_points(len(start), space.size, 0), start))
        is_open = space.bounded & (start.std(0, correction=0) > _OPEN * anywhere.std(0, correction=0))
        return torch.where(is_open, anywhere, start)

    def farthest(self, points: Tensor) -> Tensor:
        """The draws, in falling order of how far their ``points`` are from the minimum."""
        steps = points - self.local.point
        return (steps @ self.local.hessian * steps).sum(1).argsort(descending=True)

    def are_minima(self, points: Tensor, probes: Tensor) -> bool:
        """Whether a sample of the draws ``probes`` are close enough to their minima at ``points``."""
        probes = probes[:: max(len(probes) // _PROBES, 1)][:_PROBES]
        _, gradient, curvature = self._expand_quickly(points[probes], probes)
        missed = self.local.newton(gradient, points[probes], curvature) / self.spread(points)
        return bool(gradient.isfinite().all() and (missed.square().mean(0).sqrt() <= _CLOSE_ENOUGH).all())

    def spread(self, points: Tensor) -> Tensor:
        """(q,): standard deviations from the mean absolute deviation, which is robust to a far draw."""
        return (points - points.mean(0)).abs().mean(0) * math.sqrt(math.pi / 2) + 1e-12 * self.local.span


def predict_corrections(moves: Tensor, known: Tensor, corrections: Tensor) -> Tensor:
    """(count, q): each draw's true minimum less its linearised one, by ridge regression on the draws ``known``.

    The regressors are the linear and quadratic terms of the linearised ``moves`` (count, q), whitened. What a quadratic
    misses grows with the move, so far draws weigh less.
    """
    left, singular, _ = torch.linalg.svd(moves / moves.std(0).clamp(min=1e-300), full_matrices=False)
    scores = left[:, singular > 1e-6 * singular[0]] * math.sqrt(len(moves))
    first, second = torch.triu_indices(scores.shape[1], scores.shape[1], device=moves.device)
    terms = torch.cat([scores, _BEND * scores[:, first] * scores[:, second]], 1)
    weights = 1 / (1 + scores[known].square().sum(1, keepdim=True))
    weights = weights / weights.mean()
    design = weights * terms[known]
    ridge = _RIDGE * torch.diag(terms.new_ones(terms.shape[1]))
    return terms @ torch.linalg.solve(design.T @ design + ridge, design.T @ (weights * corrections))


# ----------------------------------------------------------------------------------------------------------------------
# Draws of θ*: for each draw of reality, and of the simulator's error, the θ that fits it best.

_CANDIDATES = 160  # of the scan's best points, from which a draw may start
_FEW_CANDIDATES = 32  # where each costs much
_LARGE = 2**13  # numbers in a Jacobian on the nodes
_BASINS = 8
_TIE = 1e-3  # gains that differ by less than this share are equal
_WITHIN_REACH = 3.0  # a basin is looked at if some draw is no further behind there than this many of the largest gain
_FIRST_SAMPLE = 8  # draws that are searched on an expensive simulator; each later sample is twice the one before
# The error allowed in such a sample, in standard deviations. That of the linearised draws has one sign throughout a
# tail, and so moves an interval's end. What is left after a regression has both signs, and adds 4% at most.
_NEARLY_LINEAR = 0.1
_WELL_PREDICTED = 0.3
_AS_GOOD = 0.1  # of a typical gain: a point that falls short by less is within about half a standard deviation
_ROUNDING = 1e-20  # of the loss, for data with no noise, where a typical gain is 0
_MANY_FAILED = 0.05  # of the draws: as many as lie outside a 95% interval, so that they could decide its ends


def _draw_count(problem: Problem) -> int:
    """2,048 draws place an interval's ends to 1.5% of its width, and 512 to 3%."""
    if not problem.simulator.is_cheap or problem.at_nodes.width * problem.space.size > _LARGE:
        return 512
    return 1024 if problem.simulator.emulators else 2048


def _outer_first(count: int) -> list[int]:
    """The ranks of ``count`` draws, in an order whose every beginning is spread out but favours the low ranks."""
    evenly = np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1
    return list(dict.fromkeys([*(count * evenly**2).astype(int).tolist(), *range(count)]))


class ParameterDraws:
    """``basins`` (B, q) are the minima of the estimated L2 loss, and ``local`` is at the best.

    Attributes:
        fitted: (count, q), the θ that fits each draw of reality best.
        points: (count, q), the draws of θ*: those, once any prior has been allowed for.
        failures: How many of the searches behind ``points`` failed.
    """

    def __init__(self, local: Linearisation, basins: Tensor, mixture: RealityMixture) -> None:
        self.local, self.problem = local, local.problem
        model = local.loss.model
        rng, count = np.random.default_rng([model.tuning.seed, 3]), _draw_count(self.problem)
        self.draws = torch.arange(count, device=basins.device)
        candidates, changes = self._candidates(basins)
        directions = spanning_directions(local.jacobian * local.span, changes, self.problem.inner)
        self.realities = RealityDraws(local.loss.reality, mixture, directions, count, rng)
        self.error = SimulatorError(self.problem, count, rng)
        losses = self._losses_at(candidates, changes)

        # Each draw goes to the basin where its linearised minimum is lowest. A tie is settled by lot.
        rows, rivals = self._rivals(basins, losses)
        gradients = [self._gradients(basin) for basin in rivals]
        steps, gains = zip(*map(_linearised_minima, rivals, gradients), strict=True)
        lots = 1 + _TIE * like(rng.random((count, len(rivals))), losses)
        promised, basin = (losses[:, rows] - torch.stack(gains, 1) * lots).min(1)
        self.fitted = local.space.clamp(basins[rows][basin] + torch.stack(steps, 1)[self.draws, basin])

        self._refitting = Refitting(local, self.realities, self.error, float(gains[0].median()))
        lowest, nearest = losses.min(1)
        outdone = lowest < promised - _TIE * promised.abs()
        elsewhere = outdone | (basin > 0)
        refit = partial(self._refit, candidates=candidates[nearest], outdone=outdone)
        self.failures = self._settle(local.space.clamp(local.point + steps[0]), elsewhere, refit)
        if local.on_ridge.any():
            self._scatter(rng)
        self.points = self.fitted
        if local.space.prior is not None:
            shares = [float((basin == i).sum()) / count for i in range(len(rivals))]
            posteriors = [Basin(*parts) for parts in zip(rivals, gradients, shares, strict=True)]
            self.points, self.failures = update_by_prior(posteriors, rng)
        self.points = local.space.clamp(model.pilot.steps.spread(self.points, rng))

    def _candidates(self, basins: Tensor) -> tuple[Tensor, Tensor]:
        """The basins and the scan's best points, and how the simulator differs there from the best basin."""
        scan, at_nodes = self.local.loss.scan, self.problem.at_nodes
        best = scan.values.nan_to_num(torch.inf).argsort(stable=True)[
            : _CANDIDATES if len(self.draws) > 512 else _FEW_CANDIDATES
        ]
        candidates = torch.cat([basins, scan.points[best]])
        changes = by_rows(at_nodes, candidates, width=at_nodes.width) - self.local.values
        works = self.problem.squared_norm(changes).isfinite()
        return candidates[works], changes[works]

    def _losses_at(self, candidates: Tensor, changes: Tensor) -> Tensor:
        """(count, candidates): each draw's loss at each candidate, less that at the best basin."""
        local = self.local
        losses = self.problem.squared_norm(changes) - 2 * self.realities.products(changes, local.values)
        discrepancy = local.loss.reality.values - local.values
        here = self.error.on_loss(local.point[None], discrepancy[None])
        return losses + self.error.on_loss(candidates, discrepancy - changes) - here

    def _rivals(self, basins: Tensor, losses: Tensor) -> tuple[list[int], list[Linearisation]]:
        """The best basin and those that some draw might prefer: their rows, and their linearisations."""
        local = self.local
        rows = [0]
        if not local.unresolved.any():
            largest_gain = _linearised_minima(local, self._gradients(local))[1].max()
            behind = losses[:, : min(len(basins), _BASINS)].amin(0)
            rows += [i for i in range(1, len(behind)) if behind[i] <= _WITHIN_REACH * largest_gain]
        return rows, [local, *(Linearisation(local.loss, basins[i], self.error) for i in rows[1:])]

    def _gradients(self, basin: Linearisation) -> Tensor:
        """(count, q): of each draw's loss, at this basin's minimum."""
        of_reality = -2 * self.realities.products(basin.jacobian.permute(2, 0, 1), basin.values)
        return of_reality + basin.error_gradients(self.error)

    def _settle(self, linearised: Tensor, elsewhere: Tensor, refit: Callable[[Tensor], int]) -> int:
        """``refit`` the draws ``elsewhere``, and any whose ``linearised`` minimum will not do. Count the failures."""
        local, refitting, count = self.local, self._refitting, len(self.draws)
        if local.edge is not None:  # no search can follow an edge as well as its plane does
            return refit(self.draws[elsewhere])
        if self.error or local.on_ridge.any():
            return refit(self.draws)
        order = refitting.farthest(linearised)
        if not self.problem.simulator.is_cheap:
            return refit(self.draws[elsewhere]) + self._settle_by_sample(linearised, order[~elsewhere[order]], refit)
        is_linear = refitting.are_minima(linearised, order[count // 100 : count // 5])
        return refit(self.draws[elsewhere] if is_linear else self.draws)

    def _settle_by_sample(self, linearised: Tensor, order: Tensor, refit: Callable[[Tensor], int]) -> int:
        """Search for a sample of the draws ``order``, farthest first, and correct the rest by regression.

        Each sample tests the regression on the samples before it. They grow until one passes, or no draw is left.
        No regression can follow a simulator that fails among the draws, so then every draw is searched for.
        """
        local, waiting, searched = self.local, order[_outer_first(len(order))], order[:0]
        spread = torch.maximum(self._refitting.spread(linearised), local.standard_error.nan_to_num(0.0, 0.0))
        size, allowed, first_guess = _FIRST_SAMPLE, _NEARLY_LINEAR, self.fitted.clone()
        extremes = torch.cat([linearised.argmin(0), linearised.argmax(0)])
        fails = not self._refitting.values(linearised[extremes], extremes).isfinite().all()
        while len(waiting) and not fails:
            sample, waiting = waiting[:size], waiting[size:]
            predicted = self.fitted[sample]
            fails = refit(sample) > 0
            errors = ((self.fitted[sample] - predicted) / spread).square().mean(0).sqrt()
            searched = torch.cat([searched, sample])
            corrections = predict_corrections(linearised - local.point, searched, (self.fitted - linearised)[searched])
            self.fitted[waiting] = local.space.clamp(linearised + corrections)[waiting]
            if (errors <= allowed).all():
                break
            size, allowed = 2 * size, _WELL_PREDICTED
        if not fails:
            return 0
        self.fitted = first_guess
        return refit(order)

    def _refit(self, draws: Tensor, candidates: Tensor, outdone: Tensor) -> int:
        """Minimise each of ``draws``, from its approximate minimum or from its best of the ``candidates``.

        That candidate is often just the estimate, which says nothing of the draw. So where a search fails from there,
        the approximate minimum stands, unless it is ``outdone``: the candidate fits better than it even promised to.
        The number of searches that failed is returned.
        """
        refitting = self._refitting
        if not len(draws):
            return 0
        approximate, candidate = self.fitted[draws], candidates[draws]
        at_approximate, at_candidate = refitting.values(approximate, draws), refitting.values(candidate, draws)
        from_candidate = at_candidate < at_approximate
        found = refitting.descend(draws, torch.where(from_candidate[:, None], candidate, approximate))
        self.fitted[draws] = found.point

        # An unfinished search has failed if it came less than half way, or if it was bound for where nothing works.
        is_unfinished = found.remaining > _AS_GOOD * refitting.gain + _ROUNDING
        gained = torch.minimum(at_approximate, at_candidate) - found.value
        works = at_approximate.isfinite()
        failed = is_unfinished & ((found.remaining > gained) | ~works)

        # The simulator may fail at isolated points, or past an edge. No draw goes past all that were reached.
        reached = approximate.clamp(*self.fitted.aminmax(dim=0))
        fallback = torch.where(works[:, None], approximate, reached)
        falls_back = failed & from_candidate & ~outdone[draws]
        self.fitted[draws] = torch.where(falls_back[:, None], fallback, found.point)
        return int(failed.sum())

    def _scatter(self, rng: np.random.Generator) -> None:
        """On a ridge every point fits equally well, so reach it from random starts."""
        local, refitting = self.local, self._refitting
        unit = like(rng.random(self.fitted.shape), self.fitted)
        anywhere = torch.where(
            local.space.bounded, local.space.from_cube(unit), local.point + (unit - 0.5) * local.span
        )
        found = refitting.descend(self.draws, torch.where(local.on_ridge, anywhere, self.fitted))
        as_good = found.value <= refitting.values(self.fitted, self.draws) + _AS_GOOD * refitting.gain + _ROUNDING
        self.fitted = torch.where(as_good[:, None], found.point, self.fitted)

    def doubts(self) -> list[str]:
        """A warning, if so many searches failed that the interval depends on them."""
        if self.failures <= _MANY_FAILED * len(self.draws):
            return []
        return [
            f"The search for θ* failed in {self.failures} of the {len(self.draws)} draws behind the interval, so the "
            "interval is only approximate. Check whether the simulator fails, or is not smooth, near the estimate."
        ]

    def moved(self, shift: Tensor) -> ParameterDraws:
        """The same draws, about a centre that finer nodes have placed ``shift`` (q,) away."""
        other = copy.copy(self)
        other.points = self.local.space.clamp(self.points + shift)
        return other

    def simulated(self, x: Tensor) -> Tensor:
        """(count, n, k): the true simulator at ``x`` and θ*, as each draw has it."""
        return self._simulate(x, self.points)

    def discrepancies(self, x: Tensor) -> Tensor:
        """(count, n, k): each draw of reality at ``x``, less the simulator that fits it best."""
        return self.realities.at(x) - self._simulate(x, self.fitted)

    def _simulate(self, x: Tensor, points: Tensor) -> Tensor:
        evaluator, prepared = self.problem.simulator.at(x), self.error.prepare(x)

        def function(draws: Tensor) -> Tensor:
            return self.error.add(evaluator(points[draws]), points[draws], draws, prepared)

        return by_rows(function, self.draws, width=evaluator.width + self._refitting.width)


def _linearised_minima(basin: Linearisation, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Each draw's Newton step from this basin's minimum, and by how much that lowers its loss."""
    steps = basin.newton(gradients)
    return steps, -(steps * (gradients + steps @ basin.hessian / 2)).sum(1)
