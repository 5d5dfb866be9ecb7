"""Doubts about what the data can say of each parameter."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..estimation.solution import Solution
from ..uncertainty.linearisation import Linearisation
from .wording import parameters

__all__ = ["CHECKS"]

_UNIFORM_SD = 12**-0.5  # of the span: that of a parameter of which only the bounds are known
_WIDE = 0.05  # of the span: a standard error at which a correlation starts to matter
_ON_BOUND = 1e-6  # of the parameter's size
_INVOLVED = 0.05  # a parameter's part in an edge, relative to the largest
_SATURATED = 0.05  # of the change that the slope promises over one standard error


def on_a_bound(solution: Solution) -> Iterator[str]:
    space, point = solution.problem.space, solution.point
    slack = _ON_BOUND * torch.minimum(space.magnitude(point), space.width)
    values, places = space.free_values(point).tolist(), []
    for side, gap in (("lower", point - space.lower), ("upper", space.upper - point)):
        for i in (gap <= slack).nonzero()[:, 0].tolist():
            places.append(f"{space.free_names[i]} is on its {side} bound, {values[i]:.6g},")
    if places:
        them = "it" if len(places) == 1 else "them"
        yield (
            f"{' '.join(places)} and the best fit may lie beyond {them}. Widen the bounds if that makes physical sense."
        )


def on_an_edge(solution: Solution) -> Iterator[str]:
    local, problem = solution.linearisation, solution.problem
    if local.edge is None:
        return
    parts = local.edge.abs() / local.hessian.diagonal().sqrt()
    names = parameters(problem.space, parts > _INVOLVED * parts.max())
    yield (
        f"The estimate is on the edge of where the simulator works, which is a bound in {names}: beyond "
        f"{problem.space.describe(solution.point)} it fails, and the best fit may lie there. Check that the "
        "constraint is physical."
    )


def moves_in_steps(solution: Solution) -> Iterator[str]:
    space, steps = solution.problem.space, solution.model.pilot.steps
    middle = steps.middle(solution.point)
    low, high = space.free_values(torch.stack([middle - steps.width / 2, middle + steps.width / 2])).tolist()
    for i in steps.width.nonzero()[:, 0].tolist():
        yield (
            f"The simulator moves in steps in {space.free_names[i]}: every value from {low[i]:.6g} to {high[i]:.6g} "
            "gives the same output, so the interval spans that step. If it should be smooth, remove the rounding."
        )


def _saturated(local: Linearisation) -> Tensor:
    """(q,): whether one standard error to some side, the simulator has all but ceased to respond."""
    sensitivity = local.gram.diagonal().sqrt()
    typical_change = ((local.gram * local.covariance).sum().abs() / len(sensitivity)).sqrt()
    moves = torch.diag((typical_change / sensitivity).nan_to_num(0.0, 0.0))
    moved = local.space.clamp(local.point + torch.cat([moves, -moves]))
    promised = (moved - local.point).abs() @ sensitivity
    change = local.problem.squared_norm(local.problem.at_nodes(moved) - local.values).sqrt()
    is_long = (moved - local.point).abs().sum(1) > _WIDE * local.space.magnitude(local.point).repeat(2)
    return ((change < _SATURATED * promised) & is_long).view(2, -1).any(0)


def not_identified(solution: Solution) -> Iterator[str]:
    space, local = solution.problem.space, solution.linearisation
    error, idle = local.standard_error, local.unresolved & local.silent
    correlation = (local.covariance / error / error[:, None]).nan_to_num(0.0, 0.0, 0.0).fill_diagonal_(0).abs()
    loose, wide = error > _UNIFORM_SD * local.span, error > _WIDE * local.span
    linked = ((correlation > 0.99) & wide & wide[:, None]) | ((correlation > 0.9) & (loose | loose[:, None]))
    linked = linked & ~local.informed & ~local.informed[:, None]
    tangled = local.unresolved & ~idle
    if not tangled.any():
        tangled = (linked & ~idle).any(1) & ~idle
    if tangled.any():
        yield (
            f"The data cannot tell {parameters(space, tangled)} apart: a change in one is made up by a change "
            "in another. The fit may be good, but the separate values are not identified. Hold one of them "
            "fixed, give it a prior, or measure where they act differently."
        )
    alone = (loose | idle | _saturated(local)) & ~tangled & ~local.discrete
    if alone.any():
        yield (
            f"The data hardly determine {parameters(space, alone)}: the bounds say as much as the measurements "
            "do. Use a fixed value, or measure where the simulator is more sensitive."
        )


CHECKS = (on_a_bound, on_an_edge, moves_in_steps, not_identified)
