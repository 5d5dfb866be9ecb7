"""Minima on the edge of the region where the simulator works, as when it raises beyond a constraint."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from .landscape import Landscape, distinct, join, select, working_minima
from .marquardt import Marquardt
from .objective import ITERATIONS, Box, Expansion

__all__ = ["crossing", "find_again", "find_edge", "follow_edge"]

_HALVINGS = 24  # of a bracket: they leave 6e-8 of it
_NEAR = 0.01  # of the downhill step: how far from an edge a search may have stopped
_SETBACKS = (0.1, 0.03, 0.01, 1e-3, 1e-4)  # of that step: room to move along an edge that curves
_FINISHED = 1e-5  # of the loss: a change too small to slide again for
_SLIDING_STEPS = 20
_UNFINISHED = 1e-8  # of the loss: a minimum that promises more than this was stopped by something


def crossing(is_beyond: Callable[[Tensor], Tensor], origins: Tensor, moves: Tensor) -> Tensor:
    """(B,): the share of each move (B, q) that can be made before ``is_beyond``; inf if all of it can."""
    shares = torch.full_like(moves[:, 0], torch.inf)
    rows = is_beyond(origins + moves).nonzero()[:, 0]
    if not len(rows):
        return shares
    origins, moves = origins.expand_as(moves)[rows], moves[rows]
    inside = torch.zeros_like(moves[:, 0])
    for halving in range(1, _HALVINGS + 1):
        middle = inside + 0.5**halving
        inside = torch.where(is_beyond(origins + middle[:, None] * moves), inside, middle)
    shares[rows] = inside
    return shares


class _Edge:
    """What lies downhill of ``point`` (q,)."""

    def __init__(self, landscape: Landscape, point: Tensor) -> None:
        self.landscape, self.point, self.space = landscape, point, landscape.space
        here = landscape.expand(point[None])
        gradient, bend = here.gradient[0], here.curvature[0].diagonal()
        self.downhill = self.space.clamp(point - (gradient / bend).nan_to_num(0.0, 0.0, 0.0)) - point
        reach = ((gradient * self.downhill).sum().abs() / bend).sqrt()
        self.moves = torch.diag(reach.nan_to_num(0.0, 0.0))
        """Along each axis, a move that matters as much as the downhill one."""

    def fails(self, points: Tensor) -> Tensor:
        return ~self.landscape.values(self.space.clamp(points)).isfinite()

    def inside(self, setback: float) -> Tensor:
        return self.space.clamp(self.point - setback * self.downhill)

    def normal(self) -> Tensor | None:
        """Outward, from how far the edge is along each axis."""
        if not self.fails((self.point + _NEAR * self.downhill)[None]):
            return None
        ahead, behind = crossing(self.fails, self.inside(_NEAR), torch.cat([self.moves, -self.moves])).chunk(2)
        normal = ((1 / ahead - 1 / behind) / self.moves.diagonal()).nan_to_num(0.0, 0.0, 0.0)
        return normal if normal.any() else None

    def slide(self, normal: Tensor, setback: float) -> Tensor:
        """The best point in the plane that is parallel to the edge, carried out to the edge."""
        start, pivot = self.inside(setback), int((normal * self.moves.diagonal()).abs().argmax())
        tilt = torch.diag(torch.ones_like(start))
        tilt[:, pivot] -= normal / normal[pivot]

        def in_plane(moves: Tensor, _: Tensor) -> Expansion:
            value, gradient, curvature = self.landscape.expand(self.space.clamp(start + moves @ tilt))
            return Expansion(value, gradient @ tilt.T, tilt @ curvature @ tilt.T)

        still = torch.zeros_like(start)[None]
        room = Box(self.space.lower - start, self.space.upper - start).holding(tilt.diagonal() == 0, still)
        moved = self.space.clamp(start + Marquardt(_SLIDING_STEPS).minimise(in_plane, still, room).point @ tilt)
        return moved + crossing(self.fails, moved, self.downhill[None]).nan_to_num(posinf=0.0) * self.downhill


def find_edge(landscape: Landscape, point: Tensor) -> Tensor | None:
    """The outward normal (q,) of the edge that keeps ``point`` from going downhill, if there is one."""
    return _Edge(landscape, point).normal()


def follow_edge(landscape: Landscape, minima: Minima) -> Minima:
    """``minima``, with the best one moved along any edge that stopped it."""
    best = select(minima, slice(1))
    if not len(best.point) or best.remaining <= _UNFINISHED * best.value.abs():
        return minima
    for setback in _SETBACKS:
        edge = _Edge(landscape, best.point[0])
        normal = edge.normal()
        if normal is None:
            break
        found = landscape.descend(landscape.space.clamp(edge.slide(normal, setback)), Marquardt(iterations=0))
        gain = float(best.value - found.value)
        best = found if gain > 0 else best
        if abs(gain) < _FINISHED * best.value.abs():
            break
    if best.value == minima.value[0]:
        return minima
    others = select(minima, slice(1, None))
    finished = others.remaining <= _UNFINISHED * others.value.abs()  # the rest were stopped by the same edge
    return distinct(join(best, select(others, finished)))


def find_again(landscape: Landscape, points: Tensor, iterations: int = ITERATIONS) -> Minima:
    """The minima near those of a like landscape. Hopeless ones get few steps, or none if steps are dear."""
    known = landscape.contenders(points)
    found = landscape.search(known, points[len(known) :] if landscape.is_small else points[:0], iterations)
    return follow_edge(landscape, working_minima(found))
