"""Where to run an expensive simulator: first a Latin hypercube, and then where runs tell most about θ.

Each posterior draw of θ* comes with a draw of the emulator's error. A run reveals that error at one point, or along
one curve, so its score is the variance of θ* that a regression on the error there explains. Runs are chosen greedily
by that score from a set of candidates.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..inference.estimate import Solution
from ..problem.axes import Axis
from ..problem.parameters import ParameterSpace
from ..problem.quadrature import from_unit, sobol_points
from .runs import RunLayout

__all__ = ["next_runs", "place", "space_filling"]


_MOST_IMPROVED = 500  # runs: improving a larger hypercube takes long, and it is even enough as it comes
_CHOICE = 4  # points for each run of a constrained design: with more, a maximin choice crowds the boundary
_CANDIDATES = 512
_ANYWHERE = 128  # candidates whose θ is spread over the bounds; the others take a posterior draw
_EDGE = 0.05  # the share of the candidates put on each end of a control's range, where an emulator errs most
_SAME_RUN = 1e-6  # a distance, as a share of the runs' spread, below which a run would teach nothing
_CURVE_POINTS = 8  # points at which a curve's error is evaluated; it is smooth, so these show its main components
_MOST_SHAPES = 4  # components of a run's error in the regression: more would explain the draws of θ* by chance
_KNOWN = 1e-4  # once the chosen runs leave this share of an error's variance, the rest is rounding
_CHANCE = 10  # a squared correlation below this many times 1 / draws is sampling noise
_TINY = 1e-300  # keeps 0 / 0 away


def place(unit: np.ndarray, axes: Sequence[Axis], space: ParameterSpace) -> Tensor:
    """Map points of the unit cube (m, d + free) to runs (m, d + q) in the user's units."""
    for_x, for_theta = np.hsplit(unit, [len(axes)])
    x = from_unit(for_x, axes) if axes else for_x
    theta = space.report(space.confine(space.from_cube(like(for_theta, space.low))))
    return torch.cat([like(x, theta), theta], 1)


def space_filling(count: int, axes: Sequence[Axis], space: ParameterSpace, seed: int) -> Tensor:
    """Make a Latin hypercube (count, d + q) of low discrepancy that reaches both ends of every range.

    No hypercube fits a constrained region, so that gets a maximin choice of points in it.
    """
    if space.region is not None:
        return _within_region(count, axes, space, seed)
    improve = "random-cd" if count <= _MOST_IMPROVED else None
    centres = qmc.LatinHypercube(len(axes) + space.size, scramble=False, optimization=improve, rng=seed).random(count)
    cells = centres * count - 0.5
    stretched = cells / max(count - 1, 1)
    return place(stretched.clip(0, 1), axes, space)


def _within_region(count: int, axes: Sequence[Axis], space: ParameterSpace, seed: int) -> Tensor:
    """Of many allowed points, choose each in turn as far from those before it as may be."""
    d = len(axes)

    def spread(drawn: int) -> Tensor:
        unit = like(sobol_points(drawn, d + space.size, seed), space.low)
        return torch.cat([unit[:, :d], space.from_cube(unit[:, d:])], 1)

    rows = space.sample(spread, _CHOICE * count)
    unit = torch.cat([rows[:, :d], space.to_cube(rows[:, d:])], 1).cpu().numpy()
    chosen, distances = [0], np.full(len(unit), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return place(unit[chosen], axes, space)


def next_runs(
    solution: Solution, layout: RunLayout, finished: Tensor, failed: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """Choose at most ``count`` runs, greedily, each given those before it."""
    candidates = _likely_to_work(_candidates(solution, layout, rng), finished, failed)
    if not len(candidates):
        return candidates
    errors = _main_shapes(_errors(solution, layout, candidates))
    chosen = _most_telling(solution.target.draws.points, errors, min(count, len(candidates)))
    return candidates[chosen]


def _candidates(solution: Solution, layout: RunLayout, rng: np.random.Generator) -> Tensor:
    space, d = solution.problem.space, len(layout.fixed)
    draws = space.to_cube(solution.target.draws.points).cpu().numpy()
    unit = sobol_points(_CANDIDATES, d + space.size, rng)
    unit[:, :d] = ((1 + 2 * _EDGE) * unit[:, :d] - _EDGE).clip(0, 1)
    unit[_ANYWHERE:, d:] = rng.choice(draws, _CANDIDATES - _ANYWHERE)
    return place(unit, layout.fixed_axes, space)


def _likely_to_work(candidates: Tensor, finished: Tensor, failed: Tensor) -> Tensor:
    """Keep the candidates that are new, and whose nearest run did not fail."""
    tried = torch.cat([finished, failed])
    spread = (tried.amax(0) - tried.amin(0)).clamp(min=_TINY)
    nearest = torch.cdist((candidates - tried[0]) / spread, (tried - tried[0]) / spread).min(1)
    return candidates[(nearest.indices < len(finished)) & (nearest.values > _SAME_RUN)]


def _errors(solution: Solution, layout: RunLayout, candidates: Tensor) -> Tensor:
    """Return centred draws of the error in what each candidate would give, as (draws, candidates, values)."""
    problem, d = solution.problem, len(layout.fixed)
    points = problem.space.to_point(candidates[:, d:])
    x = candidates.new_zeros(len(candidates), len(layout.controls))
    x[:, layout.fixed] = candidates[:, :d]
    parts = []
    for position in _positions(problem.data.settings[:, layout.along]):
        x[:, layout.along] = position
        parts.append(solution.target.draws.error.at_runs(x, points) / problem.data.scale)
    errors = torch.cat(parts, -1)
    return errors - errors.mean(0)


def _positions(measured: Tensor) -> Tensor:
    """Pick a few of the ``measured`` points (n, a) of the curve, evenly by rank, or one empty point if it has none."""
    distinct = np.unique(measured.cpu().numpy(), axis=0)
    ranks = np.unique(np.linspace(0, len(distinct) - 1, _CURVE_POINTS).round().astype(int))
    return like(distinct[ranks], measured)


def _main_shapes(errors: Tensor) -> Tensor:
    """Reduce each candidate's errors to their leading principal components, if there are many."""
    if errors.shape[-1] <= _MOST_SHAPES:
        return errors
    _, directions = torch.linalg.eigh(torch.einsum("dci,dcj->cij", errors, errors))
    return torch.einsum("dci,cis->dcs", errors, directions[..., -_MOST_SHAPES:])


def _most_telling(draws: Tensor, errors: Tensor, count: int) -> list[int]:
    """Select the ``count`` candidates whose ``errors`` explain most of the ``draws`` of θ*, by forward regression."""
    draws = draws - draws.mean(0)
    draws = draws / draws.norm(dim=0).clamp(min=_TINY)
    floor = _KNOWN * errors.square().sum(0) + _TINY
    chosen: list[int] = []
    for _ in range(count):
        variance = errors.square().sum(0)
        covariance = torch.einsum("dq,dck->qck", draws, errors)
        explained = (covariance.square().sum(0) / (variance + floor)).sum(1)
        # Once the emulator adds little, the correlations are sampling noise. Then go where it errs most.
        relative_variance = (variance / variance.amax(0).clamp(min=_TINY)).mean(1)
        score = explained + _CHANCE / len(draws) * relative_variance
        score[chosen] = -1
        chosen.append(int(score.argmax()))
        revealed = torch.linalg.qr(errors[:, chosen[-1]]).Q
        draws, errors = _residuals(draws, revealed), _residuals(errors, revealed)
    return chosen


def _residuals(values: Tensor, basis: Tensor) -> Tensor:
    """Return the residuals of ``values`` (draws, ...) after regression on the orthonormal ``basis`` (draws, k)."""
    return values - torch.tensordot(basis, torch.tensordot(basis.T, values, 1), 1)
