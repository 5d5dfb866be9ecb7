"""Where an emulator's runs do not reach: past their range, into a part of it that they avoid, or among failures."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .interpolation import Interpolation
from .shared.names import listed

__all__ = ["MARGIN", "avoided", "beyond_range", "fails_nearby", "grid_margin", "in_hole", "with_logs"]


MARGIN = 0.1
"""How far past the runs, as a share of their spread, still counts as interpolation."""

_GRID_MARGIN = 2  # in grid spacings. Past the grid a polynomial is extrapolated, and it soon goes astray.
_SAME = 1e-6  # the relative difference allowed in an input that never varies
_MOST_NAMED = 3  # inputs whose ranges one sentence gives


def with_logs(values: Tensor, logarithmic: Tensor) -> Tensor:
    """Take the logarithm of the columns of ``values`` (..., p) that ``logarithmic`` (p,) marks."""
    positive = torch.where(logarithmic, values, 1.0)
    return torch.where(logarithmic, positive.log(), values)


def grid_margin(grid: Tensor) -> float:
    """Return the margin that replaces ``MARGIN`` along ``grid`` (k, a)."""
    points, axes = grid.shape
    return min(MARGIN, _GRID_MARGIN / points ** (1 / axes))


def beyond_range(
    asked: Tensor, covered: Tensor, logarithmic: Tensor, margins: Tensor, names: Sequence[str]
) -> list[str]:
    """Return a sentence if any input's range ``asked`` passes the range ``covered``. Both are (p, 2)."""
    least, most = with_logs(asked.T, logarithmic)
    low, high = with_logs(covered.T, logarithmic)
    slack = torch.where(high > low, margins * (high - low), _SAME * high.abs())
    inside = (least >= low - slack) & (most <= high + slack)
    farthest = torch.where(most - high > low - least, asked[:, 1], asked[:, 0])
    rows = zip(names, inside.tolist(), farthest.tolist(), covered.tolist(), strict=True)
    outside = [(name, value, ends) for name, is_inside, value, ends in rows if not is_inside]
    if not outside:
        return []
    shown, others = outside[:_MOST_NAMED], [name for name, _, _ in outside[_MOST_NAMED:]]
    values = listed([f"{name} = {value:.6g}" for name, value, _ in shown])
    ranges = listed([f"{first:.6g} to {last:.6g}" for _, _, (first, last) in shown])
    also = f" It extrapolates in {listed(others)} too." if others else ""
    return [
        f"The emulator is asked to extrapolate to {values}, but its runs cover only {ranges}.{also} Add runs there, or "
        "stay within that range."
    ]


def in_hole(interpolation: Interpolation, along: Tensor, names: Sequence[str]) -> list[str]:
    """Return a sentence if any of the points ``along`` lies where a scattered grid has none."""
    stray = interpolation.in_holes(along)
    if not len(stray):
        return []
    where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, stray[0], strict=True))
    return [
        f"The emulator is asked to extrapolate to {where}, where its grid has no points. If the field does not fill "
        "a box, give its points as the quadrature."
    ]


def _in_unit_box(runs: Tensor, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Scale both so that ``runs`` (m, q) span the unit box, and move ``points`` (b, q) into it."""
    of_runs, of_points = runs.cpu().numpy(), points.detach().cpu().numpy()
    low, spread = of_runs.min(0), np.ptp(of_runs, axis=0)
    spread = np.where(spread > 0, spread, np.inf)
    return (of_runs - low) / spread, ((of_points - low) / spread).clip(0, 1)


_CHANCE = 1e-3  # that a point among evenly random runs is said to be avoided
_MOST_TRIPLES = 300  # which 13 parameters have; with more, pairs alone are looked at
_OWN_HOLE = 2.0  # a combination's hole must be this many times as wide as any parameter's own, as between levels


def avoided(runs: Tensor, points: Tensor) -> list[list[int]]:
    """For each of ``points`` (b, q), list the parameters in whose combination ``runs`` (m, q) avoid it, if any.

    In many dimensions every point is far from every run, but a rule that the runs obey involves few parameters. So
    each projection on one, two or three is tested: an empty box of volume v among m even runs has the chance e^(-mv).
    """
    unit, centres = _in_unit_box(runs, points)
    varying = np.flatnonzero(unit.any(0)).tolist()
    most = 3 if math.comb(len(varying), 3) <= _MOST_TRIPLES else 2
    subsets = [list(each) for size in range(1, most + 1) for each in itertools.combinations(varying, size)]
    least = math.log(max(len(subsets), 1) / _CHANCE)
    distances = np.abs(centres.T[:, :, None] - unit.T[:, None])
    alone = distances.min(2)
    found: list[list[int]] = [[] for _ in centres]
    greatest = np.full(len(centres), least)
    for subset in subsets:
        radius = distances[subset].max(0).min(1)
        ends = (centres[:, subset] + side * radius[:, None] for side in (1, -1))
        volume = np.subtract(*(end.clip(0, 1) for end in ends)).prod(1)
        if len(subset) > 1:
            volume = volume * (radius > _OWN_HOLE * alone[subset].max(0))
        if (len(unit) * volume > greatest).any():
            expected = len(np.unique(unit[:, subset], axis=0)) * volume  # a factorial design repeats its projections
            for i in np.flatnonzero(expected > greatest):
                if len(found[i]) in (0, len(subset)):  # the fewest parameters that explain it
                    found[i], greatest[i] = subset, expected[i]
    return found


_NEAREST = 5  # runs, of which most must have failed


def fails_nearby(runs: Tensor, missing: Tensor, point: Tensor) -> Tensor:
    """Mark the outputs that are ``missing`` (m, ...) in most of the ``runs`` (m, q) nearest to ``point`` (q,)."""
    unit, centre = _in_unit_box(runs, point[None])
    nearest = np.linalg.norm(unit - centre, axis=1).argsort(kind="stable")[:_NEAREST].tolist()
    return missing[nearest].sum(0) > len(nearest) / 2
