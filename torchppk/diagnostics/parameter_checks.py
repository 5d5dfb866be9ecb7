"""Warnings about the parameters: bounds, identifiability, a prior at odds with the data, and rival minima."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.names import listed

from ..inference.estimate import Solution
from ..inference.linearisation import Linearisation
from ..inference.target import NEAR
from ..losses.batch_loss import PriorTerm
from ..search.marquardt import QuadraticModel
from ..search.objective import BoxObjective
from ..simulators.budget import Budget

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


def on_a_constraint(solution: Solution) -> Iterator[str]:
    region = solution.problem.space.region
    binding = [] if region is None else list(region.binding(solution.point))
    if binding:
        yield (
            f"The estimate is on the limit of {listed(binding)}, and the best fit may lie beyond it. The data would "
            "rather break that constraint, so check that it is physical."
        )


def on_an_edge(solution: Solution) -> Iterator[str]:
    local, problem = solution.linearisation, solution.problem
    if local.edge is None:
        return
    parts = local.edge.abs() / local.hessian.diagonal().sqrt()
    names = problem.space.list_names(parts > _INVOLVED * parts.max())
    yield (
        f"The estimate is on the edge of where the simulator works, which is a bound in {names}: beyond "
        f"{problem.space.describe(solution.point)} it fails, and the best fit may lie there. Check that the "
        "constraint is physical."
    )


def moves_in_steps(solution: Solution) -> Iterator[str]:
    space, steps = solution.problem.space, solution.model.pilot.steps
    middle = steps.middle(solution.point)
    low, high = space.free_values(torch.stack([middle - steps.width / 2, middle + steps.width / 2])).tolist()
    spans = [f"from {low[i]:.6g} to {high[i]:.6g}" for i in steps.width.nonzero()[:, 0].tolist()]
    if spans:
        yield (
            f"The simulator moves in steps in {space.list_names(steps.width != 0)}: every value {listed(spans)} "
            "gives the same output, so the interval spans that step. If it should be smooth, remove the rounding."
        )


def _saturated(local: Linearisation) -> Tensor:
    """Mark the parameters (q,) to which the simulator has all but ceased to respond within one standard error."""
    sensitivity = local.gram.diagonal().sqrt()
    typical_change = ((local.gram * local.covariance).sum().abs() / len(sensitivity)).sqrt()
    moves = torch.diag((typical_change / sensitivity).nan_to_num(0.0, 0.0))
    moved = local.space.confine(local.point + torch.cat([moves, -moves]))
    promised = (moved - local.point).abs() @ sensitivity
    change = local.problem.squared_norm(local.problem.at_nodes(moved) - local.values).sqrt()
    is_long = (moved - local.point).abs().sum(1) > _WIDE * local.space.magnitude(local.point).repeat(2)
    return ((change < _SATURATED * promised) & is_long).view(2, -1).any(0)


def not_identified(solution: Solution) -> Iterator[str]:
    space, local = solution.problem.space, solution.linearisation
    error, idle = local.standard_error, local.unresolved & local.insensitive
    correlation = (local.covariance / error / error[:, None]).nan_to_num(0.0, 0.0, 0.0).fill_diagonal_(0).abs()
    loose, wide = error > _UNIFORM_SD * local.span, error > _WIDE * local.span
    linked = ((correlation > 0.99) & wide & wide[:, None]) | ((correlation > 0.9) & (loose | loose[:, None]))
    linked = linked & ~local.informed & ~local.informed[:, None]
    tangled = local.unresolved & ~idle
    if not tangled.any():
        tangled = (linked & ~idle).any(1) & ~idle
    if tangled.any():
        prior = "a narrower prior" if space.has_prior[tangled].all() else "a prior"
        yield (
            f"The data cannot tell {space.list_names(tangled)} apart: a change in one is made up by a change "
            "in another. The fit may be good, but the separate values are not identified. Hold one of them "
            f"fixed, give it {prior}, or measure where they act differently."
        )
    alone = (loose | idle | _saturated(local)) & ~tangled & ~local.discrete
    if alone.any():
        yield (
            f"The data hardly determine {space.list_names(alone)}: the bounds say as much as the measurements "
            "do. Use a fixed value, or measure where the simulator is more sensitive."
        )


_UNLIKELY = 1e-3  # lower than is usual, since standard errors at fixed hyperparameters are on the small side
_CLEARLY = 6.0  # standard errors of a lead; within one basin, the test above is the finer


def _compromise(local: Linearisation, optimum: Tensor) -> tuple[Tensor, float]:
    """Find the point that best suits both the prior and the data's ``optimum``, and its χ² from the latter."""
    prior = PriorTerm(local.space, 2.0)

    def of_data(points: Tensor) -> QuadraticModel:
        pull = (points - optimum) @ local.information
        return QuadraticModel(
            (pull * (points - optimum)).sum(1), 2 * pull, 2 * local.information.expand(len(points), -1, -1)
        )

    def expand(points: Tensor) -> QuadraticModel:
        return of_data(points).plus(prior.expand(points))

    objective = BoxObjective(lambda points: expand(points).value, expand, local.space, len(optimum), Budget())
    found = objective.minima(torch.stack([local.point, local.space.clamp(optimum)])).point
    point = found[0] if len(found) else local.point
    return point, float(of_data(point[None]).value)


def at_odds_with_data(solution: Solution) -> Iterator[str]:
    space, local = solution.problem.space, solution.linearisation
    if space.prior is None:
        return
    wanted = -local.in_basis @ local.inverse @ local.gradient
    shortest_move = torch.linalg.pinv(local.in_basis * local.span) @ wanted * local.span  # a ridge offers many
    point, misfit = _compromise(local, local.point + shortest_move)
    deviances = space.prior.deviances(space.report(point))
    chance = special.chdtrc(len(space.prior.columns), misfit + sum(deviances))
    if chance >= _UNLIKELY and not _data_prefer_another_basin(solution):
        return
    pressed = dict(zip(space.free.tolist(), local.on_bound.tolist(), strict=True))
    names = [
        space.names[column]
        for (columns, _), deviance in zip(space.prior.factors, deviances, strict=True)
        for column in columns
        if deviance >= max(deviances) / 4 or pressed.get(column)
    ]
    yield (
        f"The prior of {listed(names)} is at odds with the data, which alone give "
        f"{space.describe(solution.model.pilot.point)}. The estimate is a compromise that may suit neither. Check "
        "the prior and its units."
    )


def _data_prefer_another_basin(solution: Solution) -> bool:
    """A linearisation cannot see that the prior has led away from a much better fit."""
    points = torch.stack([solution.model.pilot.point, solution.linearisation.point])
    lead, error = solution.target.loss_difference(points)
    return bool(lead > _CLEARLY * error.clamp(min=solution.model.temperature))


_RULED_OUT = 2.0  # standard errors, as for a 95% interval
_BIASED = 4.0  # standard errors, which chance and a few points' rough errors hardly explain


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


def found_only_once(solution: Solution) -> Iterator[str]:
    """Steps and edges also keep starts apart, and have warnings of their own."""
    pilot = solution.model.pilot
    if pilot.found_once and not pilot.steps.width.any() and solution.linearisation.edge is None:
        start = " or give theta0" if solution.problem.space.start is None else ""
        yield (
            "The search met many local minima, and reached the best of them only once, so a better one may exist. "
            f"Narrow the bounds{start}, and see whether another seed agrees."
        )


def failed_region(solution: Solution) -> Iterator[str]:
    problem, pilot = solution.problem, solution.model.pilot
    if len(pilot.failed):
        space = problem.space
        low, high = (space.free_values(end).tolist() for end in pilot.failed.aminmax(dim=0))
        box = ", ".join(f"{n} {a:.4g} to {b:.4g}" for n, a, b in zip(space.free_names, low, high, strict=True))
        cause = next((adapter.failure for adapter in problem.simulator.adapters if adapter.failure), "NaN")
        yield (
            f"The simulator failed on {len(pilot.failed) / pilot.scanned:.1%} of the search box, within {box} "
            f"({cause.splitlines()[0][:200]}). The search went round that part; check that the answer cannot "
            "lie there."
        )


def _better_method(solution: Solution) -> str:
    """Advise the first remedy for a trapped or biased estimate that is not in force already."""
    settings = solution.formula.settings()
    if "eta" not in settings:
        return "Prefer method 'ppk'."
    if settings["eta"] < 1:
        return "Prefer eta of 1 or more."
    if settings["penalty"] != "direct":
        return "Use penalty='direct'."
    return "Rely on the interval." if solution.model.options.is_automatic else "Use the default kernel and lam."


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
    lead, error = solution.target.loss_difference(points)
    of_prior = PriorTerm(space, solution.model.temperature)(points)
    score = ((lead + of_prior[1:] - of_prior[0]) / error.clamp(min=1e-9)).nan_to_num(torch.inf)
    where = space.describe(others[score.argmin()])
    if score.min() < -_RULED_OUT and space.prior is None:
        yield (
            f"The simulator fits reality clearly better at {where} than at this estimate, so the method is "
            f"trapped or biased here. {_better_method(solution)}"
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
            f"The estimate of {space.list_names(off)} is more than {_BIASED:g} standard errors from the best fit to "
            f"reality, {space.describe(local.point)}, so it is biased. {_better_method(solution)}"
        )
