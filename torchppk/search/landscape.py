"""Global search of the unit cube: one batched scan, then BFGS from the best few basins at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import Minima, minimize
from torchppk_emulators.shared.chunks import by_rows, rows_per_chunk

from ..problem.quadrature import sobol_points

__all__ = ["ITERATIONS", "Landscape", "Scan", "descend", "distinct", "local_minima", "scan_points"]

ITERATIONS = 200
_SAME = 5e-3  # minima closer than this along every axis are one


class Scan(NamedTuple):
    points: Tensor
    values: Tensor


def scan_points(count: int, q: int, seed: int, reference: Tensor) -> Tensor:
    """An even grid with both ends for q = 1, else Sobol points."""
    return like(np.linspace(0, 1, count)[:, None] if q == 1 else sobol_points(count, q, seed), reference)


def local_minima(scan: Scan, neighbours: int, among: int | None = None) -> Tensor:
    """The points, best first and of the best ``among``, that no near neighbour undercuts."""
    values = scan.values.nan_to_num(torch.inf, torch.inf)
    order = values.argsort(stable=True)
    best = order[:among]
    nearest = torch.cdist(scan.points[best], scan.points).topk(min(neighbours + 1, len(values)), largest=False)
    rank = order.argsort()
    return best[(rank[nearest.indices].amin(1) >= rank[best]) & values[best].isfinite()]


def descend(
    function: Callable[[Tensor, Tensor], Tensor],
    start: Tensor,
    hessian: Tensor,
    width: int,
    *,
    box: tuple[Tensor, Tensor] | None = None,
    radius: float = 0.05,
    atol: float = 0.0,
    iterations: int = ITERATIONS,
) -> Minima:
    """Minimise ``function(points, rows)`` from each start, with gradients by autograd a chunk at a time."""

    def objective(points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients, size = [], [], rows_per_chunk(width)
        for part, which in zip(points.split(size), rows.split(size), strict=True):
            with torch.enable_grad():
                part = part.detach().requires_grad_()
                value = function(part, which)
                gradients.append(torch.autograd.grad(value.sum(), part)[0])
            values.append(value.detach())
        return torch.cat(values), torch.cat(gradients)

    diagonal = hessian.diagonal(dim1=-2, dim2=-1).nan_to_num(0.0, 0.0)
    ridge = 1e-7 * diagonal + 1e-13 * diagonal.amax(-1, keepdim=True) + 1e-30
    hessian = hessian.nan_to_num(0.0, 0.0, 0.0) + torch.diag_embed(ridge)
    low, high = box or (torch.zeros_like(start), torch.ones_like(start))
    return minimize(
        objective, start, low, high, hessian=hessian, radius=radius, atol=atol, rtol=1e-11, iterations=iterations
    )


def distinct(minima: Minima) -> Minima:
    """The finite minima, best first, each once."""
    order = minima.value.argsort(stable=True)
    points = minima.point[order]
    repeated = (torch.cdist(points, points, p=torch.inf) < _SAME).tril(-1).any(1)
    keep = order[~repeated & minima.value[order].isfinite()]
    return Minima(*(item[keep] for item in minima))


class Landscape(NamedTuple):
    """A function to be minimised over the unit cube."""

    function: Callable[[Tensor], Tensor]
    """(B, q) -> (B,); NaN where the simulator fails."""
    curvature: Callable[[Tensor], Tensor]
    """(B, q) -> (B, q, q): a first guess at the Hessian."""
    width: int
    """About how many numbers one point leads to."""
    cheap: bool
    """Whether points cost little in a batch."""

    def values(self, points: Tensor) -> Tensor:
        return by_rows(self.function, points, width=self.width)

    def scan(self, points: Tensor) -> Scan:
        with torch.no_grad():
            return Scan(points, self.values(points))

    def starts(self, scan: Scan) -> Tensor:
        """The best point of each of the best few basins."""
        q = scan.points.shape[1]
        return scan.points[local_minima(scan, 4 * q - 2, among=256)[: 8 if self.cheap else 3]]

    def minima(self, starts: Tensor, box: tuple[Tensor, Tensor] | None = None, iterations: int = ITERATIONS) -> Minima:
        """The distinct minima that ``starts`` lead to, best first."""
        with torch.no_grad():
            hessian = by_rows(self.curvature, starts, width=self.width)
        found = descend(
            lambda points, _: self.function(points), starts, hessian, self.width, box=box, iterations=iterations
        )
        return distinct(found)


def working_minima(minima: Minima) -> Minima:
    if not len(minima.point):
        raise ValueError(
            "The simulator fails or returns NaN somewhere in the domain for every theta tried. "
            "Narrow the domain, or give a Quadrature whose nodes avoid that part."
        )
    return minima
