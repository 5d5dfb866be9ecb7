"""Checkpoints of release 0.1.0, which held a loss's buffers, read into the record that checkpoints hold now."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Archive

from ..discrepancy.records import restore_priors
from ..discrepancy.tuning import Tuning
from .formula import Formula

__all__ = ["FIRST_LAYOUT", "read_first_layout"]

FIRST_LAYOUT = "model.typical"
"""An entry that only those checkpoints have."""


def _under(entries: dict[str, Any], prefix: str) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): value for key, value in entries.items() if key.startswith(prefix)}


def read_first_layout(entries: dict[str, Any], target: Formula) -> Archive:
    """What those checkpoints left out, such as ν and the least-squares start, is taken from ``target``."""
    data, space = _under(entries, "model.problem.data."), _under(entries, "model.problem.simulator.space.")
    bounds = torch.stack([space["low"], space["high"], space["logarithmic"].to(space["low"])])
    covariance = _under(entries, "model._smoothers.0.solver.covariance.")
    kernel = _under(covariance, "kernel.") or _under(covariance, "base.kernel.")
    return {
        "method": "PPK" if "_extra_state" in entries else target.label,
        "formula": entries.get("_extra_state", {}),
        "buffers": {"reality": entries["reality"]} if "reality" in entries else {},
        "data": {"x": data["x"], "y": data["y"], "scales": data["scale"], "bounds": bounds, "priors": bounds[0, :0]},
        "noise": {"sd": data.get("sd")},
        "quadrature": _under(entries, "model.problem.quadrature."),
        "priors": [_read_prior(entries, j, target.model.tuning, kernel) for j in range(data["y"].shape[1])],
        "pilot": target.model.pilot.record(),
        "kernel": kernel or None,
    }


def _read_prior(entries: dict[str, Any], response: int, tuning: Tuning, kernel_state: dict[str, Tensor]) -> Archive:
    """nλ was stored as such only for one response. For several it is found in the factorisation."""
    solver = _under(entries, f"model._smoothers.{response}.solver.")
    weights = entries[f"model.problem.data._responses.{response}.weights"]
    variance = float(entries["model.typical"] * entries["model.variances"][response])
    prior = {"covariance": _read_covariance(_under(solver, "covariance."), tuning.nu), "variance": variance}
    if len(entries["model.variances"]) == 1:
        nugget = entries["model.lam"] * weights.sum()
    elif "precision" in solver:  # the low-rank solver: at an inducing point it misses nothing of the kernel
        nugget = (weights / solver["precision"].square()).min()
    else:
        kernel = copy.deepcopy(tuning.kernel)
        if kernel is not None:
            kernel.double().load_state_dict(kernel_state, strict=False)
        (restored,) = restore_priors([{**prior, "nugget": 0.0}], kernel, solver["x"])
        nugget = weights[0] * (solver["factor"][0, 0].square() - restored.covariance.diagonal(solver["x"][:1]))
    return {**prior, "nugget": float(nugget)}


def _read_covariance(buffers: dict[str, Tensor], nu: float) -> Archive:
    if "root" in buffers:
        base = _read_covariance(_under(buffers, "base."), nu)
        return {"kind": "scaled", "base": base, "nodes": buffers["nodes"], "weights": buffers["root"].square()}
    if "centre" in buffers:
        return {"kind": "matern", "centre": buffers["centre"], "lengthscale": buffers["lengthscale"], "nu": nu}
    return {"kind": "given"}
