"""Reasons to doubt a calibration, as sentences that say what to do."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .hyperparameters import FEW
from .solution import Solution

__all__ = ["diagnose"]

_COARSE = 0.5  # a shift between quadrature rules, in standard errors
_UNIFORM_SD = 12**-0.5  # that of a parameter of which only the bounds are known


def _names(solution: Solution, mask: Tensor) -> str:
    names = [solution.model.problem.space.free_names[i] for i in mask.nonzero()[:, 0].tolist()]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _identifiability(solution: Solution) -> Iterator[str]:
    local = solution.local
    sd, idle = local.standard_error, local.on_ridge & local.silent
    correlation = (local.covariance / sd / sd[:, None]).nan_to_num(0.0, 0.0, 0.0).fill_diagonal_(0).abs()
    loose, wide = sd > _UNIFORM_SD, sd > 0.05
    linked = ((correlation > 0.99) & wide & wide[:, None]) | ((correlation > 0.9) & (loose | loose[:, None]))
    tangled = local.on_ridge & ~idle
    if not tangled.any():
        tangled = (linked & ~idle).any(1) & ~idle
    if tangled.any():
        yield (
            f"The data cannot tell {_names(solution, tangled)} apart: a change in one is made up by a change "
            "in another. The fit may be good, but the separate values are not identified. Hold one of them "
            "fixed, or measure where they act differently."
        )
    if (alone := (loose | idle) & ~tangled).any():
        yield (
            f"The data hardly determine {_names(solution, alone)}: the bounds say as much as the measurements "
            "do. Use a fixed value, or measure where the simulator is more sensitive."
        )


def _bounds(solution: Solution) -> Iterator[str]:
    space = solution.model.problem.space
    values = space.free_values(solution.unit).tolist()
    for name, unit, value in zip(space.free_names, solution.unit.tolist(), values, strict=True):
        if min(unit, 1 - unit) < 1e-6:
            yield (
                f"{name} is on its {'lower' if unit < 0.5 else 'upper'} bound, {value:.6g}, and the best fit "
                "may lie beyond it. Widen the bounds if that makes physical sense."
            )


def _rivals(solution: Solution) -> Iterator[str]:
    if not solution.loss.targets_l2 or solution.local.on_ridge.any():
        return
    space, basins, unit = solution.model.problem.space, solution.basins, solution.unit
    reach = (2 * solution.local.standard_error).clamp(0.01, 0.1)
    distance = (basins - unit).abs().amax(1)
    at_home = (distance == distance.min()) & (distance < 0.05)  # the surface's version of this same minimum
    others = torch.cat([solution.minima.point[1:], basins[~at_home]])
    others = others[((others - unit).abs() > reach).any(1)]
    if not len(others):
        return
    lead, error = solution.surface.lead(torch.cat([unit[None], others]))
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


def _bias(solution: Solution) -> Iterator[str]:
    local, gap = solution.local, (solution.unit - solution.basins[0]).abs()
    off = (gap > 4 * local.standard_error + 1e-5) & ~local.on_bound
    if solution.loss.targets_l2 and gap.max() < 0.05 and off.any() and not local.on_ridge.any():
        yield (
            f"The estimate of {_names(solution, off)} is more than 4 standard errors from the best fit to reality, "
            f"{solution.model.problem.space.describe(solution.basins[0])}, so it is biased. Use method 'ppk' with "
            "its default kernel, or with penalty='direct'."
        )


def _quadrature(solution: Solution) -> Iterator[str]:
    problem = solution.model.problem
    nodes = len(problem.quadrature.nodes)
    if solution.shift > _COARSE:
        yield (
            f"The quadrature of {nodes} nodes is too coarse: on other nodes the estimate moves by "
            f"{solution.shift:.1f} standard errors. Give a Quadrature with more nodes, unless these "
            "are the only settings that matter."
        )
    elif nodes * len(problem.data.scale) < problem.space.size:
        yield (
            f"The quadrature is too coarse: {nodes} node(s) cannot fix {problem.space.size} parameters. "
            "Widen the domain, or give more nodes."
        )


def _domain(solution: Solution) -> Iterator[str]:
    data, rule = solution.model.problem.data, solution.model.problem.quadrature
    low, high = data.settings.aminmax(dim=0)
    far = (rule.nodes - (low + high) / 2).abs() > 1.5 * (high - low) + 1e-9 * high.abs()
    for name, share in zip(data.controls, (rule.weights @ far.to(low)).tolist(), strict=True):
        if share > 0.25:
            yield (
                f"{share:.0%} of the domain lies far from every measured {name}, so the estimate rests on a guess "
                "of the discrepancy there. Narrow the domain, or measure there."
            )


def _emulators(solution: Solution) -> Iterator[str]:
    problem, local = solution.model.problem, solution.local
    ends = problem.space.to_user(torch.stack([torch.zeros_like(local.unit), torch.ones_like(local.unit)]))
    x = torch.cat([problem.data.settings, problem.quadrature.nodes])
    for caller in problem.simulator.emulators.values():
        yield from caller.function.doubts()
        yield from caller.extrapolation(x, ends)
    emulator, data = local.emulator_covariance.diagonal(), local.data_covariance.diagonal()
    if (swamped := (emulator > data) & (emulator > 1e-10) & ~local.on_ridge).any():
        yield (
            f"The emulator's own error dominates the uncertainty of {_names(solution, swamped)}. More simulator "
            "runs near the estimate will help more than more measurements."
        )


def _convergence(solution: Solution) -> Iterator[str]:
    minima = solution.minima
    # What one more step promises, beside what a move of one standard error costs.
    allowed = 0.05 * (minima.hessian[0] * solution.local.covariance).sum().abs()
    if minima.remaining[0] > allowed + 1e-7 * minima.value[0].abs() + 1e-16:
        yield (
            "The search did not converge, so the estimate may be off. Raise max_iterations, and check that "
            "the simulator is smooth in its parameters."
        )


def _few_points(solution: Solution) -> Iterator[str]:
    problem = solution.model.problem
    for name, response, prior in zip(problem.data.names, problem.data.responses, solution.model.priors, strict=True):
        spare = len(response.rows) + response.repeats - problem.space.size / len(problem.data.names)
        if spare <= FEW and response.noise is None and prior.variance * (1 + prior.nugget) > 1e-12:
            yield (
                f"So few measurements of {name} cannot separate noise from discrepancy, and the interval may be "
                "too narrow if the noise is large. Give the noise if you know it, or repeat some measurements."
            )


def _simulator(solution: Solution) -> Iterator[str]:
    problem, pilot = solution.model.problem, solution.model.pilot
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
    if not problem.simulator.pointwise(solution.unit):
        yield (
            "The simulator's output at one setting depends on which other settings are in x. It is also "
            "called at quadrature nodes, so make each row's output depend on that row alone."
        )


def diagnose(solution: Solution) -> list[str]:
    checks = (
        _convergence,
        _simulator,
        _few_points,
        _bounds,
        _identifiability,
        _rivals,
        _bias,
        _quadrature,
        _domain,
        _emulators,
    )
    return list(dict.fromkeys(sentence for check in checks for sentence in check(solution)))
