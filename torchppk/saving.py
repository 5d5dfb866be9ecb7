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
from .model.gaussian_process import DiscrepancyPrior, record_priors, restore_priors
from .model.likelihood import GPOptions
from .model.no_controls import model_class
from .model.pilot import Pilot
from .model.posing import Problem, needs_simulator, record_problem, restore_problem
from .problem.parameters import ParameterSpace
from .problem.placement import Placement
from .problem.priors import Prior
from .specimens.cohort import Cohort
from .specimens.estimate import Estimate
from .specimens.findings import Population
from .specimens.labels import Specimens

__all__ = ["incomplete", "needs", "record", "record_specimens", "restore", "restore_specimens", "upgrade"]


_SAME = 1e-5  # the difference in a fingerprint that another machine, or float32, could explain

_OPTIONS = Schema("lam", "nu", "folds", "beta", "solver", "seed")
_MINIMA = Schema("point", "value", "hessian", "remaining")


def _fingerprint(problem: Problem, point: Tensor, prior: DiscrepancyPrior) -> dict[str, Tensor]:
    """Compute a few values of what the user must give back, to tell whether they are the same."""
    simulator = problem.simulator
    return {
        "simulator": simulator.at(simulator.sample)(point[None])[0],
        "kernel": prior.covariance(simulator.sample[:4], simulator.sample),
    }


def _record_model(problem: Problem, options: GPOptions, priors: list[DiscrepancyPrior], point: Tensor) -> Archive:
    """Record what every kind of fit has."""
    space = problem.space
    return {
        "space": {**space.record(), "constraints": space.region and space.region.record(point)},
        "problem": record_problem(problem),
        "tuning": {**_OPTIONS.record(options), "kernel": options.kernel is not None},
        "priors": record_priors(priors),
        "fingerprint": _fingerprint(problem, point, priors[0]),
    }


def _restore_model(
    saved: Archive, bounds: Any, function: Any, kernel: Any, placement: Placement
) -> tuple[Problem, GPOptions, list[DiscrepancyPrior]]:
    start, prior, constraints = (saved["space"].get(key) for key in ("theta0", "prior", "constraints"))
    space = ParameterSpace(bounds, placement.algebra, start, prior and Prior.restore(prior), constraints)
    problem = restore_problem(saved["problem"], space, function, placement)
    options = GPOptions(kernel if saved["tuning"]["kernel"] else None, **_OPTIONS.arguments(saved["tuning"]))
    return problem, options, restore_priors(saved["priors"], options.kernel, problem.data.settings)


def record(solution: Solution) -> Archive:
    model, own = solution.model, solution.formula.model
    return _record_model(model.problem, model.options, model.priors, solution.point) | {
        "pilot": model.pilot.record(),
        "loss_priors": None if own is model else record_priors(own.priors),
        "loss_settings": solution.formula.record(),
        "minima": _MINIMA.record(solution.minima),
        "basins": solution.target.basins,
    }


def needs(saved: Archive) -> list[str]:
    """List the arguments of ``load`` without which there is no solution."""
    needed = {"simulator": needs_simulator(saved["problem"]), "kernel": saved["tuning"]["kernel"]}
    return [name for name, is_needed in needed.items() if is_needed]


def incomplete(saved: Archive) -> ValueError:
    """Make the error for work that needs what ``load`` was not given."""
    wanted = ", ".join(f"{name}=..." for name in needs(saved))
    return ValueError(
        f"A file holds no code, so this fit has its results only. For more, use torchppk.load(path, {wanted})."
    )


def restore(saved: Archive, findings: Findings, function: Any, kernel: Any, placement: Placement) -> Solution:
    problem, options, priors = _restore_model(saved, findings.bounds, function, kernel, placement)
    own = model = model_class(problem).factor(problem, priors, options, Pilot.restore(saved["pilot"]))
    if saved["loss_priors"] is not None:
        own = model.under(restore_priors(saved["loss_priors"], options.kernel, problem.data.settings))
    formula = METHODS[findings.method].formula.restore(own, saved["loss_settings"])
    solution = Solution(
        formula, Minima(**_MINIMA.arguments(saved["minima"])), TargetPosterior(EstimatedL2Loss(model), saved["basins"])
    )
    _warn_of_changes(_fingerprint(problem, solution.point, priors[0]), saved)
    return solution


def record_specimens(estimate: Estimate) -> Archive:
    """The first specimen's problem stands where a fit's does, and alone holds any emulator."""
    cohort = estimate.cohort
    first, *others = cohort.problems
    return _record_model(first, estimate.options, estimate.priors, estimate.points[0]) | {
        "others": [record_problem(problem) | {"emulators": []} for problem in others],
        "is_control": cohort.specimens.is_control,
        "freedom": estimate.freedom,
        "points": estimate.points,
    }


def restore_specimens(
    saved: Archive, population: Population, function: Any, kernel: Any, placement: Placement
) -> Estimate:
    first, options, priors = _restore_model(saved, population.bounds, function, kernel, placement)
    _warn_of_changes(_fingerprint(first, saved["points"][0], priors[0]), saved)
    space, adapters = first.space, first.simulator.adapters
    others = [restore_problem(each, space, None, placement, adapters) for each in saved["others"]]
    specimens = Specimens(population.column, population.labels, saved["is_control"])
    cohort = Cohort(specimens, [first, *others], [space.free_names.index(name) for name in population.parameters])
    return Estimate(cohort, options, priors, saved["freedom"], saved["points"]).checked().with_curvature()


def _warn_of_changes(fingerprint: dict[str, Tensor], saved: Archive) -> None:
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
