"""A function to be minimised over Θ, and its distinct minima: inside, on a bound, or where the simulator fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima
from torchppk_emulators.shared.chunks import by_rows

from ..problem.parameters import ParameterSpace
from ..simulators.budget import Budget
from .marquardt import BatchObjective, Box, Marquardt, QuadraticModel, in_chunks
from .scan import Scan, local_minima

__all__ = [
    "TEMPORARIES",
    "BoxObjective",
    "coincide",
    "crossing",
    "distinct",
    "find_again",
    "find_edge",
    "follow_edge",
    "join",
    "select",
    "working_minima",
]


TEMPORARIES = 8
"""About how many numbers a simulator makes on the way to each output. Chunks that allow for them stay in the cache."""

# Two minima are one if they differ by less than this share of the loss, and if that is all it costs to go between them.
# A move of one standard error costs the share 1 / n.
_SAME = 1e-4
_SAME_DIGITS = 1e-7  # or if they agree this closely, for an exact fit has no loss to compare with
_CLOSE = 1e-3  # or nearly so closely with the same loss, for a straight path leaves a curved valley
_TIE = 1e-8  # minima whose losses agree this closely are equally good, as a symmetry makes them
_NO_LOSS = 1e-24  # the rounding in a mean square of responses whose scale is 1
_NO_GAIN = 1e-30
_RIVALRY = 1e-6  # a minimum that is not the best is still placed to about four figures
_TRIAL_STEPS = 12
_CONTENDERS = 8
_HOPELESS = 10.0  # times the best loss: no other weighting of the same misfit is likely to make that up
_BEST_SCANNED = 256


def select(minima: Minima, rows: Tensor | slice) -> Minima:
    return Minima(*(item[rows] for item in minima))


def join(*parts: Minima) -> Minima:
    return Minima(*(torch.cat(items) for items in zip(*parts, strict=True)))


def coincide(minima: Minima, share: float = _SAME) -> Tensor:
    """Mark the pairs (B, B) that are the same minimum."""
    gaps = minima.point[None] - minima.point[:, None]
    cost = (gaps @ minima.hessian * gaps).sum(-1) / 2
    cost, rise = torch.maximum(cost, cost.T), (minima.value[:, None] - minima.value).abs()
    slack = share * minima.value.abs() + _NO_LOSS
    apart = (gaps.abs() / minima.point.abs()).nan_to_num(0.0).amax(-1)
    return (cost + rise <= slack) | (apart <= _SAME_DIGITS) | ((apart <= _CLOSE) & (rise <= slack))


def distinct(minima: Minima, share: float = _SAME) -> Minima:
    """Keep each finite minimum once, best first. Of equally good ones, the earliest comes first."""
    if not len(minima.value):
        return minima
    least = minima.value.min()
    ties = minima.value <= least + _TIE * least.abs() + _NO_LOSS
    ordered = select(minima, torch.where(ties, least, minima.value).argsort(stable=True))
    repeated = coincide(ordered, share).tril(-1).any(1)
    return select(ordered, ~repeated & ordered.value.isfinite())


def working_minima(minima: Minima) -> Minima:
    if not len(minima.point):
        raise ValueError(
            "The simulator fails or returns NaN somewhere in the domain for every theta tried. "
            "Narrow the domain, or give a Quadrature whose nodes avoid that part."
        )
    return minima


class BoxObjective(NamedTuple):
    """A function to be minimised over Θ, with its quadratic model and the budget of its searches."""

    function: Callable[[Tensor], Tensor]
    """(B, q) -> (B,); NaN where the simulator fails."""
    expand: Callable[[Tensor], QuadraticModel]
    space: ParameterSpace
    width: int
    """About how many numbers one value leads to."""
    budget: Budget
    tolerance: float = 1e-11
    """The share of the loss to which a minimum is settled."""

    @property
    def box(self) -> Box:
        return Box.of(self.space)

    @property
    def chunked(self) -> BatchObjective:
        return in_chunks(lambda points, _: self.expand(points), self.width * self.space.size)

    def loosened(self, count: int, roughly: bool) -> BoxObjective:
        """Loosen the tolerance to what the budget asks for. The function must be a mean over ``count`` measurements."""
        settled = self.budget.roughly_settled if roughly else self.budget.settled
        return self._replace(tolerance=max(self.tolerance, settled / count))

    def values(self, points: Tensor) -> Tensor:
        return by_rows(self.function, points, width=self.width * TEMPORARIES)

    def scan(self, points: Tensor) -> Scan:
        with torch.no_grad():
            return Scan(points, self.values(points))

    def starts(self, scan: Scan) -> Tensor:
        """Choose the best point of each of the best few basins."""
        neighbours = 4 * self.space.size - 2
        return scan.points[local_minima(scan, neighbours, _BEST_SCANNED)[: self.budget.restarts]]

    def contenders(self, minima: Tensor) -> Tensor:
        """Drop the last of ``minima``, which come best first, if they are too poor to win under a similar loss."""
        if len(minima) == 1:
            return minima
        values = self.values(minima[:_CONTENDERS])
        is_hopeless = values > _HOPELESS * values[0].abs() + _NO_LOSS
        return minima[: len(values) - int(is_hopeless.flip(0).long().cumprod(0).sum())]

    def _optimiser(self, iterations: int) -> Marquardt:
        return Marquardt(iterations, self.tolerance, _NO_GAIN, _RIVALRY)

    def descend(self, starts: Tensor, optimiser: Marquardt, box: Box | None = None) -> Minima:
        """Run ``optimiser`` from each of ``starts``, and return where each ended."""
        with torch.no_grad():
            return optimiser.minimise(self.chunked, starts, box or self.box)

    def minima(self, starts: Tensor, box: Box | None = None, iterations: int | None = None) -> Minima:
        """Find the distinct minima that ``starts`` lead to, best first."""
        iterations = self.budget.iterations if iterations is None else iterations
        return distinct(self.descend(starts, self._optimiser(iterations), box))

    def search(self, known: Tensor, guesses: Tensor, iterations: int | None = None) -> Minima:
        """Find the distinct minima from those ``known`` of a similar loss, and from mere ``guesses``.

        A guess that neither converges nor takes the lead within a few steps is given up, since it is most likely
        crawling to a minimum that is known.
        """
        iterations = self.budget.iterations if iterations is None else iterations
        first = self._optimiser(min(iterations, _TRIAL_STEPS))
        found = self.descend(torch.cat([known, guesses]), first)
        lag = found.value - found.value.min()
        is_settled = found.remaining <= 100 * self.tolerance * found.value.abs() + _NO_LOSS + 10 * _RIVALRY * lag
        is_known = torch.arange(len(lag), device=lag.device) < len(known)
        pursued = ~is_settled & (is_known | (lag == 0)) & found.value.isfinite()
        if iterations <= _TRIAL_STEPS or not pursued.any():
            return distinct(select(found, is_settled | pursued))
        further = self.minima(found.point[pursued], iterations=iterations - _TRIAL_STEPS)
        return distinct(join(further, select(found, is_settled)))


_HALVINGS = 24  # of a bracket: they leave 6e-8 of it
_NEAR = 0.01  # of the downhill step: how far from an edge a search may have stopped
_SETBACKS = (0.1, 0.03, 0.01, 1e-3, 1e-4)  # of that step: room to move along an edge that curves
_FINISHED = 1e-5  # of the loss: a change too small to slide again for
_SLIDING_STEPS = 20
_UNFINISHED = 1e-8  # of the loss: a minimum that promises more than this was stopped by something


def crossing(is_beyond: Callable[[Tensor], Tensor], origins: Tensor, moves: Tensor) -> Tensor:
    """Find by bisection the share (B,) of each move (B, q) that comes before ``is_beyond``. It is inf if all does."""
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
    """The edge of the region where the simulator works, as it lies downhill of ``point`` (q,)."""

    def __init__(self, objective: BoxObjective, point: Tensor) -> None:
        self.objective, self.point, self.space = objective, point, objective.space
        here = objective.expand(point[None])
        gradient, curvature = here.gradient[0], here.curvature[0].diagonal()
        self.downhill = self.space.clamp(point - (gradient / curvature).nan_to_num(0.0, 0.0, 0.0)) - point
        reach = ((gradient * self.downhill).sum().abs() / curvature).sqrt()
        self.moves = torch.diag(reach.nan_to_num(0.0, 0.0))
        """Along each axis, a move that matters as much as the downhill one."""

    def fails(self, points: Tensor) -> Tensor:
        return ~self.objective.values(self.space.confine(points)).isfinite()

    def inside(self, setback: float) -> Tensor:
        return self.space.clamp(self.point - setback * self.downhill)

    def normal(self) -> Tensor | None:
        """Estimate the outward normal from how far the edge is along each axis, or return None if there is no edge."""
        if not self.fails((self.point + _NEAR * self.downhill)[None]):
            return None
        ahead, behind = crossing(self.fails, self.inside(_NEAR), torch.cat([self.moves, -self.moves])).chunk(2)
        normal = ((1 / ahead - 1 / behind) / self.moves.diagonal()).nan_to_num(0.0, 0.0, 0.0)
        return normal if normal.any() else None

    def slide(self, normal: Tensor, setback: float) -> Tensor:
        """Minimise in a plane that is parallel to the edge, and carry the result out to the edge."""
        start, pivot = self.inside(setback), int((normal * self.moves.diagonal()).abs().argmax())
        tilt = torch.diag(torch.ones_like(start))
        tilt[:, pivot] -= normal / normal[pivot]

        def in_plane(moves: Tensor, _: Tensor) -> QuadraticModel:
            value, gradient, curvature = self.objective.expand(self.space.clamp(start + moves @ tilt))
            return QuadraticModel(value, gradient @ tilt.T, tilt @ curvature @ tilt.T)

        still = torch.zeros_like(start)[None]
        room = Box(self.space.lower - start, self.space.upper - start).holding(tilt.diagonal() == 0, still)
        moved = self.space.clamp(start + Marquardt(_SLIDING_STEPS).minimise(in_plane, still, room).point @ tilt)
        return moved + crossing(self.fails, moved, self.downhill[None]).nan_to_num(posinf=0.0) * self.downhill


def find_edge(objective: BoxObjective, point: Tensor) -> Tensor | None:
    """Return the outward normal (q,) of the edge that keeps ``point`` from going downhill, if there is one."""
    return _Edge(objective, point).normal()


def follow_edge(objective: BoxObjective, minima: Minima) -> Minima:
    """Move the best of ``minima`` along any edge of the simulator's working region that stopped it."""
    best = select(minima, slice(1))
    if not len(best.point) or best.remaining <= _UNFINISHED * best.value.abs():
        return minima
    for setback in _SETBACKS:
        edge = _Edge(objective, best.point[0])
        normal = edge.normal()
        if normal is None:
            break
        found = objective.descend(objective.space.clamp(edge.slide(normal, setback)), Marquardt(iterations=0))
        gain = float(best.value - found.value)
        best = found if gain > 0 else best
        if abs(gain) < _FINISHED * best.value.abs():
            break
    if best.value == minima.value[0]:
        return minima
    others = select(minima, slice(1, None))
    finished = others.remaining <= _UNFINISHED * others.value.abs()  # the rest were stopped by the same edge
    return distinct(join(best, select(others, finished)))


def find_again(objective: BoxObjective, points: Tensor) -> Minima:
    """Find the minima near ``points``, which are those of a similar loss. Poor ones are followed only if cheap."""
    known = objective.contenders(points)
    found = objective.search(known, points[len(known) :] if objective.budget.is_small else points[:0])
    return follow_edge(objective, working_minima(found))
