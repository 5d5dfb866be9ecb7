"""Doubts about whether the search found the best fit."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from ..estimation.solution import Solution
from .wording import parameters

__all__ = ["CHECKS"]


def not_converged(solution: Solution) -> Iterator[str]:
    minima = solution.minima
    # What one more step promises, beside what a move of one standard error costs.
    allowed = 0.05 * (minima.hessian[0] * solution.linearisation.covariance).sum().abs()
    if minima.remaining[0] > allowed + 1e-7 * minima.value[0].abs() + 1e-16:
        yield (
            "The search did not converge, so the estimate may be off. Raise max_iterations, and check that "
            "the simulator is smooth in its parameters."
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
    if not solution.formula.targets_l2 or solution.linearisation.on_ridge.any():
        return
    space, basins, point = solution.problem.space, solution.uncertainty.basins, solution.point
    reach = (2 * solution.linearisation.standard_error).clamp(0.01, 0.1)
    distance = (basins - point).abs().amax(1)
    at_home = (distance == distance.min()) & (distance < 0.05)  # the surface's version of this same minimum
    others = torch.cat([solution.minima.point[1:], basins[~at_home]])
    others = others[((others - point).abs() > reach).any(1)]
    if not len(others):
        return
    lead, error = solution.uncertainty.lead(torch.cat([point[None], others]))
    score = (lead / error.clamp(min=1e-9)).nan_to_num(torch.inf)
    where = space.describe(others[score.argmin()])
    if score.min() < -2:
        yield (
            f"The simulator fits reality clearly better at {where} than at this estimate, so the method is "
            "trapped or biased here. Prefer method 'ppk' with eta of 1 or more."
        )
    elif score.min() < 2:
        yield (
            f"A rival minimum at {where} is nearly as good: the data do not rule it out. Rely on the "
            "interval, and narrow the bounds or add data to settle it."
        )


def biased(solution: Solution) -> Iterator[str]:
    space = solution.problem.space
    linearisation, gap = solution.linearisation, (solution.point - solution.uncertainty.basins[0]).abs()
    off = (gap > 4 * linearisation.standard_error + 1e-5) & ~linearisation.on_bound
    if solution.formula.targets_l2 and gap.max() < 0.05 and off.any() and not linearisation.on_ridge.any():
        yield (
            f"The estimate of {parameters(space, off)} is more than 4 standard errors from the best fit to reality, "
            f"{space.describe(solution.uncertainty.basins[0])}, so it is biased. Use method 'ppk' with "
            "its default kernel, or with penalty='direct'."
        )


CHECKS = (not_converged, failed_region, rival_minimum, biased)
