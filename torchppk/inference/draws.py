"""Draws from the posterior of θ*, each the best fit to one draw of reality."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..model.mixture import RealityMixture
from ..model.simulator_error import SimulatorError
from .linearisation import Linearisation
from .prior_update import Basin, update_by_prior
from .realities import RealityDraws, spanning_directions
from .refitting import Refitting, predict_corrections

__all__ = ["ParameterDraws"]

_EMULATED_DRAWS = 1024  # at most, since each draw of an emulator's error has a search of its own
_BASINS = 8
_TIE = 1e-3  # gains that differ by less than this share are equal
_WITHIN_REACH = 3.0  # a basin competes if some draw's loss there is within this many of the largest Newton decrease
_FIRST_SAMPLE = 8  # draws that are searched on an expensive simulator; each later sample is twice the one before
# The error allowed in such a sample, in standard deviations. That of the linearised draws has one sign throughout a
# tail, and so moves an interval's end. What is left after a regression has both signs, and adds 4% at most.
_NEARLY_LINEAR = 0.1
_WELL_PREDICTED = 0.3
_AS_GOOD = 0.1  # of a typical gain: a point that falls short by less is within about half a standard deviation
_ROUNDING = 1e-20  # of the loss, for data with no noise, where a typical gain is 0
_MANY_FAILED = 0.05  # of the draws: as many as lie outside a 95% interval, so that they could decide its ends


def _outer_first(count: int) -> list[int]:
    """Order the ranks of ``count`` draws so that every beginning is spread out but favours the low ranks."""
    evenly = np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1
    return list(dict.fromkeys([*(count * evenly**2).astype(int).tolist(), *range(count)]))


class ParameterDraws:
    """The draws of θ*. ``basins`` (B, q) are the minima of the estimated L2 loss, and ``local`` is at the best.

    Each draw starts as one Newton step from a basin, and is searched for where a check shows that to be too rough. Its
    *gain* is the decrease in its loss that the step predicts.

    Attributes:
        fitted: (count, q), the θ that fits each draw of reality best.
        points: (count, q), the draws of θ*: those, once any prior has been allowed for.
        failures: How many of the searches behind ``points`` failed.
    """

    def __init__(self, local: Linearisation, basins: Tensor, mixture: RealityMixture) -> None:
        self.local, self.problem = local, local.problem
        model = local.loss.model
        rng, self.budget = np.random.default_rng([model.options.seed, 3]), local.loss.objective().budget
        count = min(self.budget.draws, _EMULATED_DRAWS) if self.problem.simulator.emulators else self.budget.draws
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
        self.fitted = local.space.confine(basins[rows][basin] + torch.stack(steps, 1)[self.draws, basin])

        self._refitting = Refitting(local, self.realities, self.error, float(gains[0].median()))
        lowest, nearest = losses.min(1)
        outdone = lowest < promised - _TIE * promised.abs()
        elsewhere = outdone | (basin > 0)
        refit = partial(self._refit, candidates=candidates[nearest], outdone=outdone)
        self.failures = self._settle(local.space.confine(local.point + steps[0]), elsewhere, refit)
        if local.on_ridge.any():
            self._scatter(rng)
        self.points = self.fitted
        if local.space.prior is not None:
            shares = [float((basin == i).sum()) / count for i in range(len(rivals))]
            posteriors = [Basin(*parts) for parts in zip(rivals, gradients, shares, strict=True)]
            self.points, self.failures = update_by_prior(posteriors, self.budget.sweeps, rng)
        self.points = local.space.confine(model.pilot.steps.spread(self.points, rng))

    def _candidates(self, basins: Tensor) -> tuple[Tensor, Tensor]:
        """Return the basins and the scan's best points, and how the simulator differs there from the best basin."""
        scan, at_nodes = self.local.loss.scan, self.problem.at_nodes
        candidates = torch.cat([basins, scan.best(self.budget.candidates)])
        changes = by_rows(at_nodes, candidates, width=at_nodes.width) - self.local.values
        works = self.problem.squared_norm(changes).isfinite()
        return candidates[works], changes[works]

    def _losses_at(self, candidates: Tensor, changes: Tensor) -> Tensor:
        """Compute each draw's loss at each candidate (count, candidates), less that at the best basin."""
        local = self.local
        losses = self.problem.squared_norm(changes) - 2 * self.realities.products(changes, local.values)
        discrepancy = local.loss.reality.values - local.values
        here = self.error.on_loss(local.point[None], discrepancy[None])
        return losses + self.error.on_loss(candidates, discrepancy - changes) - here

    def _rivals(self, basins: Tensor, losses: Tensor) -> tuple[list[int], list[Linearisation]]:
        """Return the rows and the local models of the best basin, and of those that some draw might prefer."""
        local = self.local
        rows = [0]
        if not local.unresolved.any():
            largest_gain = _linearised_minima(local, self._gradients(local))[1].max()
            behind = losses[:, : min(len(basins), _BASINS)].amin(0)
            rows += [i for i in range(1, len(behind)) if behind[i] <= _WITHIN_REACH * largest_gain]
        return rows, [local, *(Linearisation(local.loss, basins[i], self.error) for i in rows[1:])]

    def _gradients(self, basin: Linearisation) -> Tensor:
        """Compute the gradient (count, q) of each draw's loss at this basin's minimum."""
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
        if not self.budget.is_cheap:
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
            self.fitted[waiting] = local.space.confine(linearised + corrections)[waiting]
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
        """Return a warning if so many searches failed that the interval depends on them."""
        if self.failures <= _MANY_FAILED * len(self.draws):
            return []
        return [
            f"The search for θ* failed in {self.failures} of the {len(self.draws)} draws behind the interval, so the "
            "interval is only approximate. Check whether the simulator fails, or is not smooth, near the estimate."
        ]

    def moved(self, shift: Tensor) -> ParameterDraws:
        """The same draws, about a centre that finer nodes have placed ``shift`` (q,) away."""
        other = copy.copy(self)
        other.points = self.local.space.confine(self.points + shift)
        return other

    def simulated(self, x: Tensor) -> Tensor:
        """Return the true simulator (count, n, k) at ``x`` and θ*, as each draw has it."""
        return self._simulate(x, self.points)

    def discrepancies(self, x: Tensor) -> Tensor:
        """Return each draw of reality (count, n, k) at ``x``, less the simulator that fits it best."""
        return self.realities.at(x) - self._simulate(x, self.fitted)

    def _simulate(self, x: Tensor, points: Tensor) -> Tensor:
        evaluator, prepared = self.problem.simulator.at(x), self.error.prepare(x)

        def function(draws: Tensor) -> Tensor:
            return self.error.add(evaluator(points[draws]), points[draws], draws, prepared)

        return by_rows(function, self.draws, width=evaluator.width + self._refitting.width)


def _linearised_minima(basin: Linearisation, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Return each draw's Newton step from this basin's minimum, and its gain."""
    steps = basin.newton(gradients)
    return steps, -(steps * (gradients + steps @ basin.hessian / 2)).sum(1)
