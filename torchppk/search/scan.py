"""Points spread over Θ, and the best of them in each basin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..problem.parameters import ParameterSpace
from ..problem.quadrature import sobol_points

__all__ = ["DECADES", "Scan", "along_each_axis", "even_points", "local_minima", "scan_points"]

DECADES = 7
"""How far below the largest size in careless bounds a scan reaches, if they hold 0."""

_WIDE = 30  # bounds whose ends differ more in size leave the parameter's order of magnitude open
_FROM_PRIOR = 4  # one point in so many is drawn from the prior
_LINE_DECADES = 20  # a line is cheap, so it goes much deeper


class Scan(NamedTuple):
    points: Tensor
    values: Tensor

    def best(self, count: int) -> Tensor:
        """Return the ``count`` points with the lowest values."""
        return self.points[self.values.nan_to_num(torch.inf).argsort(stable=True)[:count]]


def _by_magnitude(unit: np.ndarray, low: float, high: float, decades: float) -> np.ndarray:
    """Spread ``unit`` evenly over the orders of magnitude in [low, high], on both sides of 0 if that is inside."""
    if high <= 0:
        return -_by_magnitude(1 - unit, -high, -low, decades)
    if low < 0:
        signed = 2 * unit - 1
        return np.where(signed < 0, low, high) * 10 ** (decades * (np.abs(signed) - 1))
    least = low if low > 0 else high * 10.0**-decades
    return least * (high / least) ** unit


def _is_wide(low: float, high: float) -> bool:
    return low * high <= 0 or max(abs(low), abs(high)) > _WIDE * min(abs(low), abs(high))


def _about(unit: np.ndarray, centre: float, size: float, in_logs: bool, decades: float) -> np.ndarray:
    """Spread ``unit`` about ``centre``, for infinite bounds, by factors that are mostly near 1 and keep its sign."""
    signed = 2 * unit - 1
    exponent = decades * signed**3
    if in_logs:
        return centre + np.log(10) * exponent
    if centre == 0:
        return _by_magnitude(unit, -size * 10**decades, size * 10**decades, 2 * decades)
    return centre * 10**exponent


def _spread(
    space: ParameterSpace, unit: np.ndarray, by_magnitude: np.ndarray, centre: Tensor | None, decades: float
) -> Tensor:
    """Map places in the unit cube (B, q) to points. ``by_magnitude`` (B,) marks the rows to spread in that way."""
    centre = space.start if centre is None else centre
    ends = zip(space.lower.tolist(), space.upper.tolist(), space.in_logs.tolist(), strict=True)
    columns = []
    for i, (low, high, in_logs) in enumerate(ends):
        if not np.isfinite(high - low):
            assert centre is not None
            columns.append(_about(unit[:, i], float(centre[i]), float(space.unit[i]), in_logs, decades))
            continue
        even = low + (high - low) * unit[:, i]
        if _is_wide(low, high) and not in_logs:
            even = np.where(by_magnitude, _by_magnitude(unit[:, i], low, high, decades), even)
        columns.append(even)
    return space.clamp(like(np.stack(columns, 1), space.lower))


def scan_points(
    space: ParameterSpace, count: int, seed: int, held: Tensor | None = None, decades: float = DECADES
) -> Tensor:
    """Sobol points, or a rising grid for q = 1. Half are spread by order of magnitude where the bounds leave it open.

    Where the bounds are infinite the points are those of ``held`` (q,), or else are spread about the start.
    """
    return space.sample(lambda drawn: _over_bounds(space, drawn, seed, held, decades), count)


def _over_bounds(space: ParameterSpace, count: int, seed: int, held: Tensor | None, decades: float) -> Tensor:
    rng, q = np.random.default_rng(seed), space.size
    if q == 1:
        unit = np.linspace(0, 1, count)[:, None]
        by_magnitude = np.arange(count) % 2 == 1
        by_magnitude[-1] = False
    else:
        unit = sobol_points(count, q, rng)
        by_magnitude = np.arange(count) >= count // 2
    points = _spread(space, unit, by_magnitude, held, decades)
    if held is not None:
        points = torch.where(space.bounded, points, held)
    if space.prior is not None:
        drawn = space.prior.draw_into(space.to_user(points[1::_FROM_PRIOR]), rng)
        points[1::_FROM_PRIOR] = space.to_point(drawn.clamp(space.low, space.high))
    return points.sort(0).values if q == 1 else points


def even_points(space: ParameterSpace, count: int, seed: int, held: Tensor) -> Tensor:
    """Place points as :func:`scan_points` does, but evenly, for taking means and counting turning points."""
    unit = np.linspace(0, 1, count)[:, None] if space.size == 1 else sobol_points(count, space.size, seed)
    return space.confine(torch.where(space.bounded, space.from_cube(like(unit, held)), held))


def along_each_axis(space: ParameterSpace, point: Tensor, count: int) -> Tensor:
    """Return rising points (q, count, q) on the line through ``point`` along each parameter."""
    unit = np.repeat((np.arange(count)[:, None] + 0.5) / count, space.size, 1)
    lines = _spread(space, unit, np.arange(count) % 2 == 1, point, _LINE_DECADES).sort(0).values
    is_moved = torch.diag(torch.ones_like(point))[:, None] > 0
    return torch.where(is_moved, lines, point)


def _shares_below(points: Tensor) -> Tensor:
    """Replace each coordinate by its share of smaller ones. On that scale any scan is even."""
    columns = points.T.contiguous()
    return torch.searchsorted(columns.sort().values, columns).T.to(points) / len(points)


def local_minima(scan: Scan, neighbours: int, among: int | None = None) -> Tensor:
    """Return the rows, best first and of the best ``among``, that are lower than their nearest ``neighbours``."""
    values = scan.values.nan_to_num(torch.inf, torch.inf, torch.inf)
    order = values.argsort(stable=True)
    best, places = order[:among], _shares_below(scan.points)[order]
    # These are the squared distances, less a constant in each row. Counting them is far faster than sorting them.
    distances = torch.addmm(places.square().sum(1), places[: len(best)], places.T, alpha=-2)
    is_not_lower = distances.new_ones(len(best), len(best), dtype=torch.bool).triu()
    to_lower = distances[:, : len(best)].masked_fill(is_not_lower, torch.inf).amin(1, keepdim=True)
    nearer = (distances < to_lower).sum(1, dtype=torch.int32)
    return best[(nearer > min(neighbours, len(order) - 1)) & values[best].isfinite()]
