"""Sentences on inputs that lie outside an emulator's runs."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .grids.interpolation import Interpolation

__all__ = ["MARGIN", "beyond_range", "grid_margin", "in_hole", "with_logs"]

MARGIN = 0.1
"""How far past the runs, as a share of their spread, still counts as interpolation."""

_GRID_MARGIN = 2  # spacings. Past the grid a polynomial carries on, and it soon goes astray.
_SAME = 1e-6  # the relative difference allowed in an input that never varies


def with_logs(values: Tensor, logarithmic: Tensor) -> Tensor:
    """``values`` (..., p) with the logarithm in the columns that ``logarithmic`` (p,) marks."""
    positive = torch.where(logarithmic, values, 1.0)
    return torch.where(logarithmic, positive.log(), values)


def grid_margin(grid: Tensor) -> float:
    """What stands for ``MARGIN`` along ``grid`` (k, a)."""
    points, axes = grid.shape
    return min(MARGIN, _GRID_MARGIN / points ** (1 / axes))


def beyond_range(
    asked: Tensor, covered: Tensor, logarithmic: Tensor, margins: Tensor, names: Sequence[str]
) -> list[str]:
    """A sentence for each input whose range ``asked`` passes the range ``covered``. Both are (p, 2)."""
    least, most = with_logs(asked.T, logarithmic)
    low, high = with_logs(covered.T, logarithmic)
    slack = torch.where(high > low, margins * (high - low), _SAME * high.abs())
    inside = (least >= low - slack) & (most <= high + slack)
    farthest = torch.where(most - high > low - least, asked[:, 1], asked[:, 0])
    rows = zip(names, inside.tolist(), farthest.tolist(), covered.tolist(), strict=True)
    return [
        f"The emulator is asked to extrapolate to {name} = {value:.6g}, but its runs cover only "
        f"{first:.6g} to {last:.6g}. Add runs there, or stay within that range."
        for name, is_inside, value, (first, last) in rows
        if not is_inside
    ]


def in_hole(interpolation: Interpolation, along: Tensor, names: Sequence[str]) -> list[str]:
    """A sentence if any of the points ``along`` lies where a scattered grid has none."""
    stray = interpolation.in_holes(along)
    if not len(stray):
        return []
    where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, stray[0], strict=True))
    return [
        f"The emulator is asked to extrapolate to {where}, where its grid has no points. If the field does not fill "
        "a box, give its points as the quadrature."
    ]
