"""Fits of format version 1, brought to the present layout."""

from __future__ import annotations

from torchppk_emulators.shared.archive import Archive

__all__ = ["upgrade"]


def upgrade(content: Archive) -> Archive:
    findings, state = content["findings"], dict(content["state"])
    table = dict(state.pop("data"))
    state["problem"] = {
        "noise": {"sd": table.pop("noise")},
        "data": table,
        "controls": list(findings["domain"]),
        "responses": findings["responses"],
        "derivatives": {"step": state.pop("step")},
        **{name: state.pop(name) for name in ("named", "axes", "quadrature", "emulators", "sample")},
    }
    return {"findings": findings, "state": state}
