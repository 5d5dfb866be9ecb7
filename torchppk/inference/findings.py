"""What a calibration found, as plain data in the user's units. It outlives the simulator."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .diagnostics import diagnose
from .solution import Solution

__all__ = ["Findings", "gather"]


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


def gather(solution: Solution, method: str) -> Findings:
    loss, problem = solution.loss, solution.model.problem
    space, data = problem.space, problem.data
    shown = 1 if solution.local.on_ridge.any() else 6  # a ridge is all minima
    thetas, values = space.report(solution.minima.point[:shown]), solution.minima.value[:shown] * loss.units
    asymptotic = None
    if loss.efficient:
        stretch = torch.autograd.functional.jacobian(space.to_user, solution.unit)
        asymptotic = stretch @ solution.local.asymptotic_covariance() @ stretch.T
    priors = loss.model.priors
    return Findings(
        method=method,
        theta=thetas[0],
        bounds=space.bounds(),
        domain={name: str(axis) for name, axis in zip(data.controls, problem.axes, strict=True)},
        responses=data.names,
        measurements=data.count,
        settings=len(data.settings),
        loss=float(values[0]),
        rivals=thetas[1:],
        rival_losses=values[1:].tolist(),
        eta=getattr(loss, "eta", None),
        penalty=getattr(loss, "penalty", None),
        lam=[prior.nugget / response.count for prior, response in zip(priors, data.responses, strict=True)],
        noise=[math.sqrt(p.nugget * p.variance) * s for p, s in zip(priors, data.scale.tolist(), strict=True)],
        nodes=len(problem.quadrature.nodes),
        derivatives=problem.simulator.derivatives,
        emulator_runs=max((len(c.function.runs) for c in problem.simulator.emulators.values()), default=0),
        seed=int(solution.model.tuning.seed),
        warnings=diagnose(solution),
        asymptotic=asymptotic,
    )
