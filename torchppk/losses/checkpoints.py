"""A loss's ``state_dict``, which holds θ and all that was fitted or chosen, now and in the first release.

Factorisations are not stored but made again on loading, so a loss is never part one checkpoint and part another. Every
entry is a tensor. The entry ``settings`` is UTF-8 JSON, in which ``{"$array": key}`` stands for another entry.
"""

from __future__ import annotations

import copy
import json
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like

from ..model.gaussian_process import record_priors, restore_priors
from ..model.likelihood import GPOptions
from ..model.pilot import Pilot
from ..model.posing import record_rule, restore_rule
from ..problem.copies import light_copy
from ..problem.domain import Domain, restore_boxes
from ..problem.observations import Observations
from ..problem.parameters import ParameterSpace
from ..simulators.derivatives import no_graph
from .batch_loss import BatchLoss

__all__ = ["load_checkpoint", "save_checkpoint"]


State = dict[str, Any]

FIRST_LAYOUT = "model.typical"  # an entry that only the first release's checkpoints have
_ROUNDINGS = 4  # of the coarser precision, by which the same data may differ after a cast


def _under(entries: dict[str, Any], prefix: str) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): value for key, value in entries.items() if key.startswith(prefix)}


def read_first_layout(entries: dict[str, Any], target: BatchLoss) -> Archive:
    """Read a checkpoint of the first release. What it left out, such as ν and θ₀, is taken from ``target``."""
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
        "priors": [_read_prior(entries, j, target.model.options, kernel) for j in range(data["y"].shape[1])],
        "pilot": target.model.pilot.record(),
        "kernel": kernel or None,
    }


def _read_prior(entries: dict[str, Any], response: int, options: GPOptions, kernel_state: dict[str, Tensor]) -> Archive:
    """Read one response's prior. With several responses nλ was not stored, and is found in the factorisation."""
    solver = _under(entries, f"model._smoothers.{response}.solver.")
    weights = entries[f"model.problem.data._responses.{response}.weights"]
    variance = float(entries["model.typical"] * entries["model.variances"][response])
    prior = {"covariance": _read_covariance(_under(solver, "covariance."), options.nu), "variance": variance}
    if len(entries["model.variances"]) == 1:
        nugget = entries["model.lam"] * weights.sum()
    elif "precision" in solver:  # the low-rank solver: at an inducing point it misses nothing of the kernel
        nugget = (weights / solver["precision"].square()).min()
    else:
        kernel = copy.deepcopy(options.kernel)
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


def save_checkpoint(loss: Any, state: State, prefix: str, metadata: Any) -> None:
    """A hook that puts the formula's record in the place of its buffers."""
    _take(state, f"{prefix}formula.")
    arrays: State = {}
    text = json.dumps(_flatten(_record(loss.formula), "", arrays))
    state[f"{prefix}fitted.settings"] = loss.problem.data.x.new_tensor(list(text.encode()), dtype=torch.uint8)
    state.update({f"{prefix}fitted.{key}": array.detach() for key, array in arrays.items()})


def load_checkpoint(
    loss: Any, state: State, prefix: str, metadata: Any, strict: bool, missing: list[str], *_: Any
) -> None:
    """A hook that gives the loss the checkpoint's formula. Nothing is changed if the checkpoint does not suit."""
    if f"{prefix}fitted.settings" in state:
        entries = _take(state, f"{prefix}fitted.")
        text = bytes(entries["settings"].tolist())
        saved = json.loads(text, object_hook=lambda item: entries[item["$array"]] if "$array" in item else item)
        loss.formula = _restore(loss.formula, saved)
        _carry_theta(state, f"{prefix}raw_theta", loss.problem.space, saved["sizes"])
    elif prefix + FIRST_LAYOUT in state:
        entries = _take(state, prefix, but="raw_theta")
        loss.formula = _restore(loss.formula, read_first_layout(entries, loss.formula))
    else:
        missing.append(f"{prefix}fitted.settings")
    state.update(loss.formula.state_dict(prefix=f"{prefix}formula."))  # torch now loads these onto themselves


def _carry_theta(state: State, key: str, space: ParameterSpace, sizes: Tensor) -> None:
    """With infinite bounds the raw θ is in units of the start, and this loss may have had another."""
    if space.is_finite or key not in state:
        return
    theirs = light_copy(space)
    theirs.unit = sizes.to(space.unit)
    raw = state[key].to(space.unit)
    state[key] = torch.where(theirs.unit == space.unit, raw, space.to_raw(theirs.from_raw(raw)))


def _take(state: State, prefix: str, but: str | None = None) -> State:
    """Remove the entries under ``prefix``, and return them without it."""
    keys = [key for key in state if key.startswith(prefix) and key != f"{prefix}{but}"]
    return {key.removeprefix(prefix): state.pop(key) for key in keys}


def _flatten(item: Any, path: str, arrays: State) -> Any:
    """Return ``item`` with its tensors moved to ``arrays``."""
    if isinstance(item, Tensor):
        arrays[path] = item
        return {"$array": path}
    if isinstance(item, dict):
        return {key: _flatten(value, f"{path}.{key}".lstrip("."), arrays) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_flatten(value, f"{path}.{i}", arrays) for i, value in enumerate(item)]
    return item


def _identity(formula: BatchLoss) -> Archive:
    """Collect what the user gave, which a checkpoint cannot replace."""
    data, space = formula.problem.data, formula.problem.space
    bounds = torch.stack([space.low, space.high, space.logarithmic.to(space.low)])
    prior = data.y[:0, 0] if space.prior is None else like(space.prior.fingerprint(), data.y)
    return {"x": data.x, "y": data.y, "scales": data.scale, "bounds": bounds, "priors": prior}


def _record(formula: BatchLoss) -> Archive:
    model = formula.model
    kernel = model.options.kernel
    return {
        "method": formula.label,
        "formula": formula.record(),
        "buffers": dict(formula.named_buffers(recurse=False)),
        "data": _identity(formula),
        "noise": model.problem.observations.record(),
        "quadrature": record_rule(model.problem.quadrature),
        "boxes": model.problem.domain.boxes,
        "metric": model.problem.metric,
        "sizes": model.problem.space.unit,
        "priors": record_priors(model.priors),
        "pilot": model.pilot.record(),
        "kernel": None if kernel is None else dict(kernel.state_dict()),
    }


def _check(formula: BatchLoss, saved: Archive) -> None:
    if saved["method"] != formula.label:
        raise RuntimeError(f"The checkpoint is of a {saved['method']} loss, but this is a {formula.label} loss.")
    if (saved["kernel"] is None) != (formula.model.options.kernel is None):
        raise RuntimeError("Only one of the checkpoint and this loss was given a kernel. Build the loss as before.")
    for name, ours in _identity(formula).items():
        theirs = saved["data"][name].to(ours.device)
        rtol = _ROUNDINGS * max(torch.finfo(ours.dtype).eps, torch.finfo(theirs.dtype).eps, 1e-14)
        if ours.shape != theirs.shape or not torch.allclose(theirs.to(ours), ours, rtol, 0.0, equal_nan=True):
            raise RuntimeError(
                f"The checkpoint was made on other data or bounds: its {name} differ from this loss's. Build the "
                "loss as before, or carry θ alone over with theta0=."
            )


def _cast(item: Any, device: torch.device) -> Any:
    """Copy the tensors of a record, with those of real numbers in float64."""
    if isinstance(item, Tensor):
        return item.to(device, torch.float64 if item.is_floating_point() else item.dtype, copy=True)
    if isinstance(item, dict):
        return {key: _cast(value, device) for key, value in item.items()}
    return [_cast(value, device) for value in item] if isinstance(item, list) else item


def _on_saved_scales(domain: Domain, saved: Archive) -> Domain:
    """Put the domain on a checkpoint's scales. In one that holds no boxes, every control is linear."""
    linear = [[axis._replace(log=False) for axis in box] for box in domain.boxes]
    theirs = replace(domain, boxes=restore_boxes(saved.get("boxes", linear)))
    return domain if theirs.log == domain.log else theirs


def _restore(formula: BatchLoss, saved: Archive) -> BatchLoss:
    _check(formula, saved)
    reference, options = formula.problem.data.x, formula.model.options
    with no_graph():
        saved = _cast(saved, reference.device)
        if saved["kernel"] is not None:
            kernel = copy.deepcopy(options.kernel).double()
            kernel.load_state_dict(saved["kernel"])
            options = replace(options, kernel=kernel)
        problem = light_copy(formula.problem).double()
        problem.domain = _on_saved_scales(problem.domain, saved)
        problem = problem.on(restore_rule(saved["quadrature"]))
        problem = problem.measured_by(saved.get("metric"))
        problem = problem.observing(Observations.restore(saved["noise"], problem.data))
        priors = restore_priors(saved["priors"], options.kernel, problem.data.settings)
        model = formula.model.factor(problem, priors, options, Pilot.restore(saved["pilot"]))
        restored = formula.restore(model, saved["formula"])
        for name, buffer in saved["buffers"].items():
            restored.register_buffer(name, buffer)
        return restored.to(reference.dtype)
