"""A solution as plain data, and back, with nothing fitted again. docs/file-formats.md lists the fields."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torchppk_emulators import CalibrationWarning, GPEmulator
from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.bfgs import Minima

from ..gp.covariance import Covariance, GivenCovariance, MaternCovariance, ScaledCovariance
from ..gp.smoother import Prior
from ..gp.tuning import Tuning
from ..inference.findings import Findings
from ..inference.solution import Solution
from ..inference.surface import Surface
from ..inputs.data import Data
from ..inputs.domain import Axis
from ..inputs.quadrature import Quadrature
from ..inputs.space import ParameterSpace
from ..losses.methods import METHODS
from ..losses.model import Model, Pilot
from ..problem import Problem
from ..simulators.calling import EmulatorCaller
from ..simulators.simulator import Simulator

__all__ = ["needs", "record", "restore"]


def _record_covariance(covariance: Covariance) -> Archive:
    if isinstance(covariance, ScaledCovariance):
        base = _record_covariance(covariance.base)
        return {"kind": "scaled", "base": base, "nodes": covariance.nodes, "weights": covariance.root.square()}
    if isinstance(covariance, MaternCovariance):
        return {
            "kind": "matern",
            "centre": covariance.centre,
            "lengthscale": covariance.lengthscale,
            "nu": covariance.nu,
        }
    return {"kind": "given"}


def _restore_covariance(saved: Archive, kernel: Any, x: Tensor) -> Covariance:
    if saved["kind"] == "scaled":
        return ScaledCovariance(_restore_covariance(saved["base"], kernel, x), saved["nodes"], saved["weights"], 1.0)
    if saved["kind"] == "matern":
        return MaternCovariance(saved["centre"], saved["lengthscale"], saved["nu"])
    return GivenCovariance(kernel, x)


def _record_priors(model: Model) -> list[Archive]:
    return [{**prior._asdict(), "covariance": _record_covariance(prior.covariance)} for prior in model.priors]


def _fingerprint(solution: Solution) -> dict[str, Tensor]:
    """A few values of what the user must give back, to tell whether they are the same."""
    simulator = solution.model.problem.simulator
    return {
        "simulator": simulator.at(simulator.sample)(solution.unit[None])[0],
        "kernel": solution.model.priors[0].covariance(simulator.sample[:4], simulator.sample),
    }


def record(solution: Solution) -> Archive:
    model, problem = solution.model, solution.model.problem
    data, simulator, tuning = problem.data, problem.simulator, model.tuning
    return {
        "data": {"x": data.x, "y": data.y, "noise": data.sd, "scales": data.scale},
        "named": data.named,
        "axes": problem.axes,
        "quadrature": {"nodes": problem.quadrature.nodes, "weights": problem.quadrature.weights},
        "emulators": [c.function.record() if isinstance(c, EmulatorCaller) else None for c in simulator.callers],
        "sample": simulator.sample,
        "step": None if simulator.autograd else simulator.step,
        "tuning": {**vars(tuning), "kernel": tuning.kernel is not None},
        "pilot": model.pilot._asdict(),
        "priors": _record_priors(model),
        "loss_priors": None if solution.loss.model is model else _record_priors(solution.loss.model),
        "loss_settings": solution.loss.settings(),
        "minima": solution.minima._asdict(),
        "basins": solution.basins,
        "fingerprint": _fingerprint(solution),
    }


def needs(saved: Archive) -> list[str]:
    """The arguments of ``load`` without which there is no solution."""
    return ["simulator"] * (None in saved["emulators"]) + ["kernel"] * saved["tuning"]["kernel"]


def _restore_problem(saved: Archive, findings: Findings, function: Any) -> Problem:
    device = findings.theta.device
    data = Data(**saved["data"], device=device)
    data.controls, data.names, data.named = list(findings.domain), findings.responses, saved["named"]
    if "simulator" in needs(saved):
        functions = list(function) if isinstance(function, list | tuple) else [function]
    else:
        functions = [GPEmulator(**emulator) for emulator in saved["emulators"]]
    space = ParameterSpace(findings.bounds, device)
    simulator = Simulator(functions, space, saved["sample"], data.scale, data.controls)
    if saved["step"] is not None:
        simulator.autograd, simulator.step = False, saved["step"]
    axes = [Axis(low, high, tuple(levels)) for low, high, levels in saved["axes"]]
    return Problem(simulator, data, axes, Quadrature(**saved["quadrature"]))


def restore(saved: Archive, findings: Findings, function: Any, kernel: Any) -> Solution:
    problem, kernel = (_restore_problem(saved, findings, function), kernel if saved["tuning"]["kernel"] else None)

    def priors(records: list[Archive]) -> list[Prior]:
        covariances = [_restore_covariance(r["covariance"], kernel, problem.data.settings) for r in records]
        return [Prior(c, r["nugget"], r["variance"]) for c, r in zip(covariances, records, strict=True)]

    tuning = Tuning(**{**saved["tuning"], "kernel": kernel})
    model = Model(problem, priors(saved["priors"]), tuning, Pilot(**saved["pilot"]))
    own = model if saved["loss_priors"] is None else model.under(priors(saved["loss_priors"]))
    loss = METHODS[findings.method].loss.of(own, **saved["loss_settings"])
    solution = Solution(loss, Surface(model), Minima(**saved["minima"]), saved["basins"])
    loss.move_to(solution.unit)
    for name, values in _fingerprint(solution).items():
        if name in needs(saved) and not torch.allclose(values, saved["fingerprint"][name], rtol=1e-5, atol=1e-5):
            warnings.warn(
                f"This {name} gives other values than the one that was calibrated, so the fit may not hold for it.",
                CalibrationWarning,
                stacklevel=3,
            )
    return solution
