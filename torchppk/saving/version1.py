"""Fits of format version 1, brought to the present layout."""

from __future__ import annotations

from torchppk_emulators.shared.archive import Archive

from ..problem.parameters import ParameterSpace

__all__ = ["upgrade"]


def upgrade(content: Archive) -> Archive:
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
