"""Doubts about whether the search found the best fit."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from ..estimation.solution import Solution
from ..losses.prior_term import PriorTerm, temperature
from ..uncertainty.uncertainty import NEAR
from .wording import parameters

__all__ = ["CHECKS"]


_RULED_OUT = 2.0  # standard errors
_BIASED = 4.0


def not_converged(solution: Solution) -> Iterator[str]:
    minima, local = solution.minima, solution.linearisation
    # What one more step promises, beside what a move of one standard error costs.
    allowed = 0.05 * (minima.hessian[0] * local.covariance).sum().abs()
    is_explained = local.edge is not None or solution.model.pilot.steps.width.any()
    if minima.remaining[0] > allowed + 1e-7 * minima.value[0].abs() + 1e-16 and not is_explained:
        yield (
            "The search did not converge, so the estimate may be off. Raise max_iterations, and check that "
            "the simulator is smooth in its parameters."
        )


def found_by_luck(solution: Solution) -> Iterator[str]:
    """Steps and edges also keep starts apart, and have warnings of their own."""
    pilot = solution.model.pilot
    if pilot.is_lucky and not pilot.steps.width.any() and solution.linearisation.edge is None:
        yield (
            "The search met many local minima, and reached the best of them only once, so a better one may exist. "
            "Narrow the bounds or give theta0, and see whether another seed agrees."
        )


def failed_region(solution: Solution) -> Iterator[str]:
    problem, pilot = solution.problem, solution.model.pilot
    if len(pilot.failed):
        space = problem.space
        low, high = (space.free_values(end).tolist() for end in pilot.failed.aminmax(dim=0))
        box = ", ".join(f"{n} {a:.4g} to {b:.4g}" for n, a, b in zip(space.free_names, low, high, strict=True))
        cause = next((caller.failure for caller in problem.simulator.callers if caller.failure), "NaN")
        yield (
            f"The simulator failed on {len(pilot.failed) / pilot.scanned:.1%} of the search box, within {box} "
            f"({cause.splitlines()[0][:200]}). The search went round that part; check that the answer cannot "
            "lie there."
        )


def rival_minimum(solution: Solution) -> Iterator[str]:
    local, space, point = solution.linearisation, solution.problem.space, solution.point
    if not solution.formula.targets_l2 or local.on_ridge.any():
        return
    reach = (2 * local.standard_error).clamp(0.01 * local.span, 0.1 * local.span)
    others = torch.cat([solution.minima.point[1:], solution.basins()])
    others = others[((others - point).abs() > reach).any(1)]
    if not len(others):
        return
    points = torch.cat([point[None], others])
    lead, error = solution.uncertainty.lead(points)
    of_prior = PriorTerm(space, temperature(solution.model))(points)
    score = ((lead + of_prior[1:] - of_prior[0]) / error.clamp(min=1e-9)).nan_to_num(torch.inf)
    where = space.describe(others[score.argmin()])
    if score.min() < -_RULED_OUT and space.prior is None:
        yield (
            f"The simulator fits reality clearly better at {where} than at this estimate, so the method is "
            "trapped or biased here. Prefer method 'ppk' with eta of 1 or more."
        )
    elif score.min() < _RULED_OUT:
        yield (
            f"A rival minimum at {where} is nearly as good: the data do not rule it out. Rely on the "
            "interval, and narrow the bounds or add data to settle it."
        )


def biased(solution: Solution) -> Iterator[str]:
    local, space = solution.linearisation, solution.problem.space
    if not solution.formula.targets_l2 or local.on_ridge.any() or local.edge is not None or space.prior is not None:
        return
    gap = (solution.point - local.point).abs()
    off = (gap > _BIASED * local.standard_error + 1e-5 * local.span) & ~local.on_bound & ~local.discrete
    if off.any() and (gap < NEAR * local.span).all():
        yield (
            f"The estimate of {parameters(space, off)} is more than {_BIASED:g} standard errors from the best fit to "
            f"reality, {space.describe(local.point)}, so it is biased. Use method 'ppk' with its default kernel, or "
            "with penalty='direct'."
        )


CHECKS = (not_converged, found_by_luck, failed_region, rival_minimum, biased)
