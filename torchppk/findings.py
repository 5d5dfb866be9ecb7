"""What a calibration found, as plain data in the user's units. It outlives the simulator."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Schema

from .diagnostics import diagnose
from .inference.estimate import Estimates, Solution
from .inference.linearisation import least_interval, truncation
from .losses.module import loss_units
from .model.gaussian_process import DiscrepancyPrior
from .problem.parameters import ParameterSpace

__all__ = ["FINDINGS", "Findings", "describe_problem", "gather"]

_MINIMA_SHOWN = 6


@dataclass
class Findings:
    method: str
    theta: Tensor
    bounds: dict[str, Any]
    """As ``calibrate`` takes them, by name."""
    domain: dict[str, str]
    responses: list[str]
    measurements: int
    settings: int
    loss: float
    rivals: Tensor
    """(r, q): the loss's other local minima, best first."""
    rival_losses: list[float]
    eta: float | None
    penalty: str | None
    lam: list[float]
    noise: list[float]
    nodes: int
    derivatives: str
    emulator_runs: int
    seed: int
    warnings: list[str]
    runs: dict[str, int] | None = None
    """For an expensive simulator."""
    asymptotic: Tensor | None = None
    """The paper's covariance, for the methods that it holds for."""
    draws: Tensor | None = None
    """Of θ*, once they have been computed."""
    remarks: dict[str, str] = field(default_factory=dict)
    """What was assumed for the user, as rows for the summary."""
    outliers: list[int] = field(default_factory=list)
    """Positions in y, as given."""
    outlying_cells: list[list[int]] = field(default_factory=list)
    """The row and the response of each outlier."""
    priors: dict[str, str] = field(default_factory=dict)
    """In words, for the parameters that have one."""
    least_interval: Tensor | None = None
    """(q, 2): what every interval holds, such as the step of a parameter that is rounded."""
    basins: Tensor | None = None
    """(B, q): where draws may gather."""
    shares: Tensor | None = None
    """(B,): the share of the draws in each, once they have been computed."""
    bound_error: Tensor | None = None
    """(q,): on a bound or an edge, the standard error without it, signed towards the allowed side. Otherwise 0.

    On a log scale it is that of the logarithm. Older files have none, since their ``least_interval`` allows for it.
    """
    overshoot: Tensor | None = None
    """(q,): by how many of those standard errors the best fit lies beyond the bound."""
    validation: dict[str, list[float | None]] | None = None
    """The columns of ``Fit.validation``, once they have been computed."""
    left_out: str | None = None
    """What was left out at a time for those, in words."""


FINDINGS = Schema(
    "method", "theta", "bounds", "domain", "responses", "measurements", "settings", "loss", "rivals", "rival_losses",
    "eta", "penalty", "lam", "noise", "nodes", "derivatives", "emulator_runs", "seed", "warnings", "runs", "asymptotic",
    "draws", "remarks", "outliers", "outlying_cells", "priors", "least_interval", "basins", "shares", "bound_error",
    "overshoot", "validation", "left_out",
)  # fmt: skip


def describe_problem(estimates: Estimates, priors: list[DiscrepancyPrior]) -> dict[str, Any]:
    """Return the fields of :class:`Findings` that say what was calibrated, whether one system or its specimens."""
    problem, space = estimates.problem, estimates.problem.space
    return {
        "responses": problem.data.names,
        "measurements": sum(each.observations.count for each in estimates.problems),
        "settings": sum(len(each.data.settings) for each in estimates.problems),
        "lam": [prior.nugget / each.count for prior, each in zip(priors, problem.observations.responses, strict=True)],
        "nodes": len(problem.quadrature.nodes),
        "derivatives": str(problem.simulator.differentiator),
        "emulator_runs": max((each.function.run_count for each in problem.simulator.emulators.values()), default=0),
        "priors": {} if space.prior is None else space.prior.describe(space.names),
    }


def gather(solution: Solution, method: str) -> Findings:
    formula, problem = solution.formula, solution.problem
    space, data = problem.space, problem.data
    shown = 1 if solution.linearisation.unresolved.any() else _MINIMA_SHOWN  # a ridge is all minima
    thetas = space.report(solution.minima.point[:shown])
    values = solution.minima.value[:shown] * loss_units(problem)
    priors, diagnosis = formula.model.priors, diagnose(solution)
    bound_error, overshoot = (_with_fixed(part, space) for part in truncation(solution.linearisation, solution.point))
    return Findings(
        **describe_problem(solution, priors),
        method=method,
        theta=thetas[0],
        bounds=space.bounds(),
        domain=problem.domain.describe(data),
        loss=float(values[0]),
        rivals=thetas[1:],
        rival_losses=values[1:].tolist(),
        eta=formula.settings().get("eta"),
        penalty=formula.settings().get("penalty"),
        noise=(np.sqrt(solution.model.noise_variances(priors)) * data.scale.tolist()).tolist(),
        seed=int(solution.model.options.seed),
        warnings=diagnosis.warnings,
        asymptotic=_asymptotic_covariance(solution) if formula.efficient else None,
        remarks=problem.remarks() | diagnosis.remarks,
        outliers=sorted({row for row, _ in diagnosis.outliers}),
        outlying_cells=diagnosis.outliers,
        least_interval=space.report(least_interval(solution.linearisation, solution.point)).T,
        basins=None if solution.linearisation.unresolved.any() else space.report(solution.basins()),
        bound_error=bound_error,
        overshoot=overshoot,
    )


def _with_fixed(values: Tensor, space: ParameterSpace) -> Tensor:
    """``values`` for the free parameters, as (q,) with 0 for the fixed ones."""
    return torch.where(space.low < space.high, values[space.source], 0.0)


def _asymptotic_covariance(solution: Solution) -> Tensor:
    stretch = torch.autograd.functional.jacobian(solution.problem.space.to_user, solution.point)
    return stretch @ solution.linearisation.asymptotic_covariance() @ stretch.T
