"""Fits as plain data and back, in every version of the format. docs/file-formats.md lists the fields."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torchppk_emulators import CalibrationWarning
from torchppk_emulators.shared.archive import Archive, Schema
from torchppk_emulators.shared.bfgs import Minima

from .findings import Findings
from .inference.estimate import Solution
from .inference.target import TargetPosterior
from .losses.batch_loss import EstimatedL2Loss
from .losses.methods import METHODS
from .model.gaussian_process import record_priors, restore_priors
from .model.likelihood import GPOptions
from .model.no_controls import model_class
from .model.pilot import Pilot
from .model.posing import needs_simulator, record_problem, restore_problem
from .problem.parameters import ParameterSpace
from .problem.placement import Placement
from .problem.priors import Prior

__all__ = ["needs", "record", "restore", "upgrade"]


_SAME = 1e-5  # the difference in a fingerprint that another machine, or float32, could explain

_OPTIONS = Schema("lam", "nu", "folds", "beta", "solver", "seed")
_MINIMA = Schema("point", "value", "hessian", "remaining")


def _fingerprint(solution: Solution) -> dict[str, Tensor]:
    """Compute a few values of what the user must give back, to tell whether they are the same."""
    simulator = solution.problem.simulator
    return {
        "simulator": simulator.at(simulator.sample)(solution.point[None])[0],
        "kernel": solution.model.priors[0].covariance(simulator.sample[:4], simulator.sample),
    }


def record(solution: Solution) -> Archive:
    model, own, space = solution.model, solution.formula.model, solution.problem.space
    return {
        "space": {**space.record(), "constraints": space.region and space.region.record(solution.point)},
        "problem": record_problem(model.problem),
        "tuning": {**_OPTIONS.record(model.options), "kernel": model.options.kernel is not None},
        "pilot": model.pilot.record(),
        "priors": record_priors(model.priors),
        "loss_priors": None if own is model else record_priors(own.priors),
        "loss_settings": solution.formula.record(),
        "minima": _MINIMA.record(solution.minima),
        "basins": solution.target.basins,
        "fingerprint": _fingerprint(solution),
    }


def needs(saved: Archive) -> list[str]:
    """List the arguments of ``load`` without which there is no solution."""
    needed = {"simulator": needs_simulator(saved["problem"]), "kernel": saved["tuning"]["kernel"]}
    return [name for name, is_needed in needed.items() if is_needed]


def restore(saved: Archive, findings: Findings, function: Any, kernel: Any, placement: Placement) -> Solution:
    start, prior, constraints = (saved["space"].get(key) for key in ("theta0", "prior", "constraints"))
    space = ParameterSpace(findings.bounds, findings.theta.device, start, prior and Prior.restore(prior), constraints)
    problem = restore_problem(saved["problem"], space, function, placement)
    options = GPOptions(kernel if saved["tuning"]["kernel"] else None, **_OPTIONS.arguments(saved["tuning"]))
    priors = restore_priors(saved["priors"], options.kernel, problem.data.settings)
    own = model = model_class(problem).factor(problem, priors, options, Pilot.restore(saved["pilot"]))
    if saved["loss_priors"] is not None:
        own = model.under(restore_priors(saved["loss_priors"], options.kernel, problem.data.settings))
    formula = METHODS[findings.method].formula.restore(own, saved["loss_settings"])
    solution = Solution(
        formula, Minima(**_MINIMA.arguments(saved["minima"])), TargetPosterior(EstimatedL2Loss(model), saved["basins"])
    )
    _warn_of_changes(solution, saved)
    return solution


def _warn_of_changes(solution: Solution, saved: Archive) -> None:
    fingerprint = _fingerprint(solution)
    for name in needs(saved):
        if not torch.allclose(fingerprint[name], saved["fingerprint"][name], _SAME, _SAME, equal_nan=True):
            warnings.warn(
                f"This {name} gives other values than the one that was calibrated, so the fit may not hold for it.",
                CalibrationWarning,
                stacklevel=4,
            )


def upgrade(content: Archive) -> Archive:
    """Convert the content of a file of version 1 to that of version 2."""
    findings, state = content["findings"], dict(content["state"])
    space = ParameterSpace(findings["bounds"], findings["theta"].device)
    table = dict(state.pop("data"))
    state["problem"] = {
        "noise": {"sd": table.pop("noise")},
        "data": table,
        "controls": list(findings["domain"]),
        "responses": findings["responses"],
        "derivatives": {"steps": _steps(state.pop("step"), space)},
        **{name: state.pop(name) for name in ("named", "axes", "quadrature", "emulators", "sample")},
    }
    state["space"] = space.record()
    return {"findings": findings, "state": state | _points(state, space)}


def _steps(step: float | None, space: ParameterSpace) -> Archive | None:
    """Version 1 had one step, as a share of the bounds. A floor above every size keeps it so."""
    if step is None:
        return None
    floor = space.lower.abs() + space.upper.abs() + space.width + space.in_logs
    return {"relative": (step * space.width / floor).tolist(), "floor": floor.tolist(), "error": max(1e-6, step**2)}


def _points(state: Archive, space: ParameterSpace) -> Archive:
    """Version 1 held points of the unit cube."""
    pilot, minima = state["pilot"], state["minima"]
    hessian = minima["hessian"] / space.width / space.width[:, None]
    return {
        "pilot": pilot | {name: space.from_cube(pilot[name]) for name in ("minima", "failed")},
        "minima": minima | {"point": space.from_cube(minima["point"]), "hessian": hessian},
        "basins": space.from_cube(state["basins"]),
    }
