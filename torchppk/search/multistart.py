"""The global minimum of a sum of squares of which nothing is known yet.

A scan gives starts, a search with limited steps explores from each, and the best few are polished. Lines through the
best point look for what one parameter alone could gain. If the best point was reached only once, or lies on a plateau,
the scan is repeated on new points that reach smaller sizes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima

from .marquardt import Marquardt
from .objective import BoxObjective, coincide, distinct, follow_edge, join, select
from .scan import DECADES, Scan, along_each_axis, local_minima, scan_points

__all__ = ["LocalSearch", "Multistart"]

_EXPLORING_STEPS = 40
_EXPLORED = 1e-5  # once a step predicts less than this share of the loss, it is plain where a start leads
_ALIKE = 1e-2  # of the loss: explored starts that are this close lead to one minimum
_POLISHING = 5  # times the usual steps: a narrow valley takes hundreds, and the best start alone pays for them
_ROUNDS = 3
_LINE_POINTS = 48
_SCAN_MEMORY = 2**26  # numbers that a whole scan may compute
_PLATEAU = 1e-6  # of the loss: what doubling a parameter changes, where it has ceased to matter
_CLEARLY = 10.0  # twice the log likelihood ratio by which a minimum must beat the one that the user's start leads to


@dataclass
class Multistart:
    """The search of ``objective``, a mean of ``count`` squares. ``rough`` is the same with cheaper derivatives."""

    objective: BoxObjective
    rough: BoxObjective
    count: int
    seed: int
    found_once: bool = False
    """Set by :meth:`search`: whether only one of all the starts reached the best minimum."""

    def scan(self, attempt: int = 0) -> Scan:
        """Scan Θ, more densely while there are so many local minima that some may be missed, or nothing works."""
        objective, count = self.objective, self.objective.budget.scan
        densest = max(count, min(objective.budget.densest_scan, _SCAN_MEMORY // objective.width))
        while True:
            points = scan_points(objective.space, count, self.seed + attempt, decades=DECADES * (1 + attempt))
            scan = objective.scan(points)
            if 4 * count > densest or not _needs_more(scan):
                return scan
            count *= 4

    def starts(self, scan: Scan) -> Tensor:
        """Choose the best point of each basin, and the best points of all, since few points misjudge a basin."""
        q, most = self.objective.space.size, self.objective.budget.starts
        works = int(scan.values.isfinite().sum())
        lowest = scan.values.nan_to_num(torch.inf).argsort(stable=True)[: min(most, works)]
        rows = local_minima(scan, 4 * q - 2, among=256)[:most].tolist() + lowest.tolist()
        return scan.points[list(dict.fromkeys(rows))]

    def search(self, scan: Scan) -> Minima:
        """Return the distinct minima, best first."""
        space = self.objective.space
        if space.is_finite:
            return self._search_widely(scan)
        assert space.start is not None
        own = self._polish(join(self._explore(space.start[None]), self._descend_plainly(space.start[None])))
        found = self._search_widely(scan)
        # With no bounds, twins such as a phase plus 2π abound. The start says which one the user means.
        if len(own.value) and not (found.value[:1] < own.value[0] * math.exp(-_CLEARLY / self.count)).any():
            self.found_once = False
            return self._with_bounded_rivals(select(own, slice(1)))
        return select(found, slice(1))

    def _with_bounded_rivals(self, own: Minima) -> Minima:
        space = self.objective.space
        if not space.bounded.any():
            return own
        scan = self.objective.scan(scan_points(space, 256, self.seed, held=own.point[0]))
        return self._polish(join(own, self._explore(self.objective.starts(scan))))

    def _search_widely(self, scan: Scan) -> Minima:
        space = self.objective.space
        starts = self.starts(scan) if space.start is None else torch.cat([space.start[None], self.starts(scan)])
        explored = self._explore(starts)
        is_unanimous = _reached_best(explored).all() and self._is_confirmed(explored)  # nothing hints at another basin
        if self.objective.budget.is_cheap or not is_unanimous:
            explored = self._try_lines(explored)
        for attempt in range(1, _ROUNDS):
            if self._is_confirmed(explored):
                break
            starts, before = self.starts(self.scan(attempt)), explored.value.min()
            explored = join(explored, self._explore(starts)) if len(starts) else explored
            if explored.value.min() < (1 - _ALIKE) * before:
                explored = self._try_lines(explored)
        polished = self._polish(explored)
        self.found_once = not self._is_repeated(explored) and len(polished.value) > 1
        return polished

    @property
    def _exploring_steps(self) -> int:
        return min(_EXPLORING_STEPS, self.objective.budget.iterations)

    def _explore(self, starts: Tensor) -> Minima:
        step_limited = Marquardt(
            self._exploring_steps, _EXPLORED, damping=1e-2, magnitude=self.objective.space.magnitude
        )
        return self.rough.descend(starts, step_limited)

    def _descend_plainly(self, starts: Tensor) -> Minima:
        """Descend as a plain curve fit would, since a start may have been chosen with one in mind."""
        return self.rough.descend(starts, Marquardt(self._exploring_steps, _EXPLORED, damping=1e-3))

    def _try_lines(self, explored: Minima) -> Minima:
        """Explore from other dips on the lines through the best point, for as long as that finds a better one."""
        for _ in range(_ROUNDS):
            best = int(explored.value.argmin())
            starts = self._dips(explored.point[best])[: self.objective.budget.line_starts]
            if not len(starts):
                break
            found = self._explore(starts)
            is_better = found.value < explored.value[best] * (1 - _ALIKE)
            is_new = is_better | ((found.value - explored.value[best]).abs() > _ALIKE * found.value)
            explored = join(explored, select(found, is_new))  # a return to the best point is no second opinion
            if not is_better.any():
                break
        return explored

    def _dips(self, point: Tensor) -> Tensor:
        """Find the other local minima along each axis through ``point``, best first."""
        lines = along_each_axis(self.objective.space, point, _LINE_POINTS)
        allowed = self.objective.space.confine(lines)
        values = self.objective.values(allowed.flatten(0, 1)).view(lines.shape[:2]).nan_to_num(torch.inf)
        padded = torch.nn.functional.pad(values, (1, 1), value=torch.inf)
        before, after = padded[:, :-2], padded[:, 2:]
        is_dip = (values < (1 - _EXPLORED) * before) & (values < (1 - _EXPLORED) * after)
        below = (lines < point).any(-1).sum(1, keepdim=True)
        place = torch.arange(_LINE_POINTS, device=point.device)
        is_own = (place == below) | (place == below - 1)
        is_lower = values < (1 - _ALIKE) * self.objective.values(point[None])
        is_lowest = place == values.argmin(1, keepdim=True)
        chosen = (is_dip & ~is_own) | (is_lower & is_lowest)
        return allowed[chosen][values[chosen].argsort(stable=True)]

    def _is_confirmed(self, explored: Minima) -> bool:
        """Whether several starts reached the best value, at a point where every parameter matters."""
        best = int(explored.value.argmin())
        value, point = explored.value[best], explored.point[best]
        space = self.objective.space
        size = torch.maximum(space.magnitude(point), space.unit)
        matters = explored.hessian[best].diagonal() * size.square() > _PLATEAU * value
        return bool(matters.all()) and self._is_repeated(explored)

    def _is_repeated(self, explored: Minima) -> bool:
        """In one parameter the scan sees every basin, so one start is enough."""
        return int(_reached_best(explored).sum()) >= min(self.objective.space.size, 2)

    def _polish(self, explored: Minima) -> Minima:
        candidates, objective = distinct(explored, _ALIKE).point, self.objective
        if not len(candidates):
            return distinct(explored)
        candidates = (candidates if objective.budget.is_cheap else objective.contenders(candidates))[
            : objective.budget.minima
        ]
        known = objective.contenders(candidates)[:2]
        steps = _POLISHING * objective.budget.iterations
        return follow_edge(objective, objective.search(known, candidates[len(known) :], steps))


class LocalSearch(Multistart):
    """The search for ``search="local"``, which finds the minimum that the user's start leads to."""

    def scan(self, attempt: int = 0) -> Scan:
        assert self.objective.space.start is not None
        return self.objective.scan(self.objective.space.start[None])

    def starts(self, scan: Scan) -> Tensor:
        return scan.points[:0]

    def search(self, scan: Scan) -> Minima:
        return self._polish(self._descend_plainly(scan.points))


def _reached_best(explored: Minima) -> Tensor:
    """Mark the starts (B,) that led to the best minimum, or to one as good."""
    best = int(explored.value.argmin())
    is_level = (explored.value - explored.value[best]).abs() <= 10 * _EXPLORED * explored.value[best]
    return coincide(explored, _ALIKE)[best] | is_level


def _needs_more(scan: Scan) -> bool:
    count, q = scan.points.shape
    if scan.values.isfinite().sum() < 8:
        return True
    if count > 4096:  # too many to compare with each other
        return False
    return len(local_minima(scan, 4 * q - 2, among=count // 2)) > count / 64 + 2
