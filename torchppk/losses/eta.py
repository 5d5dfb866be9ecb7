"""The paper's BIC-like rule for η: log L_PK(θ̂_η) + RI(L_PPK) log(n) / n, for a ruggedness index RI."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..search.marquardt import Marquardt
from ..search.objective import Expansion, in_chunks
from .estimated_l2 import EstimatedL2Loss
from .formula import Formula
from .minimise import points_to_scan

__all__ = ["ETAS", "amplitude", "choose_eta", "stationary_points"]

ETAS = np.concatenate([[0.0], np.logspace(-3, 2, 51)])

_DENSITY = 4  # counting a loss's turning points takes a finer scan than finding its best basin
_NEIGHBOURS = 12  # for each parameter: with fewer, the gaps of a scan pass for minima
_FLATTEST = 1e-8  # of the largest curvature
_SAME_BASIN = 1e-4  # of the estimated L2 loss: minima that differ less are the same, or as good
_TIE = 1e-9

Terms = Callable[[Tensor], Tensor]
"""Points (B, q) -> (B, 2): L_PK and the penalty."""


def amplitude(values: Tensor) -> Tensor:
    """Amp for each row of ``values`` (..., M): the range over the mean height above the minimum."""
    height = values - values.amin(-1, keepdim=True)
    return (height.amax(-1) / height.mean(-1)).nan_to_num(0.0)


def stationary_points(points: Tensor, values: Tensor) -> Tensor:
    """NLO for each row of ``values`` (E, M).

    For q = 1, ``points`` (M, 1) rise, and the count is that of turning points. Above, a scan cannot see
    saddles, so it is 2 × minima - 1, as on a line: one pass between each further pair of basins.
    """
    q = points.shape[1]
    if q == 1:
        rises = values.diff() > 0
        return (rises[:, 1:] != rises[:, :-1]).sum(1)
    nearest = torch.cdist(points, points).topk(min(_NEIGHBOURS * q, len(points)), largest=False).indices
    return 2 * torch.stack([(row <= row[nearest].amin(1)).sum() for row in values]) - 1


def choose_eta(rule: str, terms: Terms, formula: Formula) -> float:
    """The best η, the smallest of equals, from one scan. ``formula`` is PPK at η = 1."""
    points = points_to_scan(formula, _DENSITY, even=True)
    scanned = by_rows(terms, points, width=formula.width)
    works = scanned.isfinite().all(1)
    if works.sum() < 3:
        raise ValueError(f"eta={rule!r} needs a scan of the bounds, but the simulator fails nearly everywhere.")
    mix = like(np.stack([np.ones_like(ETAS), ETAS], 1), scanned)
    points, values = points[works], mix @ scanned[works].T
    judge = EstimatedL2Loss(formula.model)
    best = judge.search().point[0]
    ruggedness = _ruggedness(rule, judge, best, points, values)

    minimisers, at_minimum = _minimisers(
        terms, formula, mix, torch.cat([points[values.argmin(1)], best.repeat(len(mix), 1)])
    )
    n = formula.problem.observations.count
    criterion = at_minimum.clamp(min=1e-300).log() + ruggedness * math.log(n) / n
    admitted = _in_basin_of(best, judge, minimisers)
    if not admitted.any():
        return float(ETAS[-1])
    criterion = torch.where(admitted, criterion, torch.inf)
    return float(ETAS[int((criterion <= criterion.min() + _TIE).nonzero()[0])])


def _ruggedness(rule: str, judge: EstimatedL2Loss, best: Tensor, points: Tensor, values: Tensor) -> Tensor:
    if rule == "amp":
        return amplitude(values)
    if points.shape[1] == 1:
        return stationary_points(points, values)
    # Neighbours are those in the simulator's own metric, so that one long valley is one basin.
    extent = judge.problem.space.extent(best)
    curvature = judge.expand(best[None]).curvature[0].nan_to_num(0.0) * extent * extent[:, None]
    spectrum, vectors = torch.linalg.eigh(curvature)
    stretch = spectrum.clamp(min=_FLATTEST * spectrum[-1]).sqrt()
    return stationary_points((points - best) / extent @ vectors * stretch, values)


def _minimisers(terms: Terms, formula: Formula, mix: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """For each η, θ̂ and L_PK there. ``starts`` run through the η in turn. Each η takes the best of all the minima."""
    weights = mix.repeat(len(starts) // len(mix), 1)
    landscape, unpenalised = formula.landscape(), formula.replace(eta=0.0).landscape()

    def objective(points: Tensor, rows: Tensor) -> Expansion:
        """The loss is linear in η."""
        pairs = zip(unpenalised.expand(points), landscape.expand(points), strict=True)
        eta = weights[rows, 1]
        return Expansion(*(torch.lerp(at_0, at_1, eta.view(-1, *[1] * (at_0.ndim - 1))) for at_0, at_1 in pairs))

    found = Marquardt(rtol=1e-9).minimise(in_chunks(objective, formula.width), starts, landscape.box).point
    refined = by_rows(terms, found, width=formula.width)
    totals = unpenalised.values(found) + mix[:, 1:] * refined[:, 1]
    chosen = totals.nan_to_num(torch.inf).argmin(1)
    return found[chosen], refined[chosen, 0]


def _in_basin_of(best: Tensor, judge: EstimatedL2Loss, points: Tensor) -> Tensor:
    """(B,): whether the estimated L2 loss leads from each of ``points`` to its minimum ``best``."""
    landscape = judge.landscape
    least, here = landscape.values(best[None]), landscape.expand(points)
    slack = _SAME_BASIN * least.abs()
    leads_there = landscape.descend(points, Marquardt(rtol=1e-8, damping=1.0)).value <= least + slack
    # PK also has minima at the L2 loss's maxima, from which a search may fall either way. In a bowl, the slope
    # promises at least the whole fall.
    promised = (here.gradient * (points - best)).sum(1)
    return leads_there & (here.value - least <= promised + slack)
