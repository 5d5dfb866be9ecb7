"""Measurements that lie far from what the others predict, and how far they move θ̂. None is dropped."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..estimation.solution import Solution
from ..losses.minimise import minimise
from ..pilot.gaussian import GaussianFit
from ..pilot.robust import outlying, set_outliers_aside
from ..problem.measurements import Measurements
from .wording import listed

__all__ = ["Outliers", "find_outliers"]

_NAMED = 8  # in the warning


class Outliers(NamedTuple):
    rows: list[int]
    """Positions in y, as given."""
    cells: list[list[int]]
    """The row and the response of each."""
    warnings: list[str]


def find_outliers(solution: Solution) -> Outliers:
    """With heavy tails they have been dealt with as the user asked, and so there is no warning."""
    problem = solution.problem
    if not problem.data.controls:
        return Outliers([], [], [])
    fit = GaussianFit.of(solution.model)
    if problem.observations.stated.heavy_tails:
        return _found(outlying(fit), [])
    outliers, cleaned = set_outliers_aside(fit)
    if not outliers.any():
        return Outliers([], [], [])
    formula = solution.formula.replace(cleaned.model()).tuned()
    moves = _moves(solution, minimise(formula)[1].point[0])
    is_one = int(outliers.sum()) == 1
    subject, pronoun = ("is an outlier", "it") if is_one else ("are outliers", "them")
    sentence = (
        f"{_places(outliers, problem.data)} (counting from 0) {subject}, far from what the other measurements "
        f"predict. Without {pronoun}, {moves}. Nothing was dropped, since fine detail that the simulator misses "
        f"looks the same. Check {pronoun}, and for gross errors give noise=Noise(heavy_tails=True) (--heavy-tails)."
    )
    return _found(outliers, [sentence])


def _found(outliers: Tensor, warnings: list[str]) -> Outliers:
    return Outliers(outliers.any(1).nonzero()[:, 0].tolist(), outliers.nonzero().tolist(), warnings)


def _places(outliers: Tensor, data: Measurements) -> str:
    """Such as "Rows 3 and 17"."""
    places = outliers.nonzero().tolist()
    has_one_response = len(data.names) == 1
    words = [str(row) if has_one_response else f"{row} of {data.names[column]}" for row, column in places[:_NAMED]]
    if len(places) > _NAMED:
        words.append(f"{len(places) - _NAMED} more")
    return f"Row {words[0]}" if len(places) == 1 else f"Rows {listed(words)}"


def _moves(solution: Solution, point: Tensor) -> str:
    """How each free parameter would change, were θ̂ at ``point``."""
    space = solution.problem.space
    before, after = (dict(zip(space.names, space.report(p).tolist(), strict=True)) for p in (solution.point, point))
    return listed([f"{name} goes from {before[name]:.5g} to {after[name]:.5g}" for name in space.free_names])
