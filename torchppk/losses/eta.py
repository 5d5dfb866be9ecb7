"""The paper's BIC-like rule for η: log L_PK(θ̂_η) + RI(L_PPK) log(n) / n, for a ruggedness index RI."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..pilot.model import CalibrationModel
from ..search.landscape import descend
from .formula import gauss_newton

__all__ = ["ETAS", "amplitude", "choose_eta", "stationary_points"]

ETAS = np.concatenate([[0.0], np.logspace(-3, 2, 51)])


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
    nearest = torch.cdist(points, points).topk(min(12 * q, len(points)), largest=False).indices
    return 2 * torch.stack([(row <= row[nearest].amin(1)).sum() for row in values]) - 1


def choose_eta(
    rule: str, function: Callable[[Tensor], Tensor], points: Tensor, terms: Tensor, model: CalibrationModel, width: int
) -> float:
    """The best η, the smallest of equals, from one scan: ``terms`` (M, 2) is ``function`` at ``points``."""
    works = terms.isfinite().all(1)
    if works.sum() < 3:
        raise ValueError(f"eta={rule!r} needs a scan of the bounds, but the simulator fails nearly everywhere.")
    points, terms, problem = points[works], terms[works], model.problem
    mix = like(np.stack([np.ones_like(ETAS), ETAS], 1), terms)
    values = mix @ terms.T
    curvature = gauss_newton(problem, model.pilot.minima[:1])[0].nan_to_num(0.0)
    if rule == "amp":
        index = amplitude(values)
    elif problem.space.size == 1:
        index = stationary_points(points, values)
    else:  # neighbours in the simulator's own metric, so that one long valley is one basin
        spectrum, vectors = torch.linalg.eigh(curvature)
        index = stationary_points(points @ vectors * spectrum.clamp(min=1e-8 * spectrum[-1]).sqrt(), values)
    found = descend(
        lambda unit, rows: (function(unit) * mix[rows]).sum(1),
        points[values.argmin(1)],
        curvature * mix.sum(1)[:, None, None],
        width,
    )
    # Each η takes the best of all the minima found, whichever η led to them.
    refined = by_rows(function, found.point, width=width).nan_to_num(torch.inf)
    at_minimum = refined[(mix @ refined.T).nan_to_num(torch.inf).argmin(1), 0]
    n = problem.observations.count
    criterion = at_minimum.clamp(min=1e-300).log() + index * math.log(n) / n
    return float(ETAS[int((criterion <= criterion.min() + 1e-9).nonzero()[0])])
