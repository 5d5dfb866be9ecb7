"""A fit as plain data, from which every summary is made."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from .. import __version__
from ..findings import Findings

__all__ = ["Result", "as_dict", "shared_basins"]

Result = dict[str, Any]

_LEAST_SHARE = 0.01  # of the draws: a basin with less has no part in a 95% interval


def as_dict(findings: Findings, interval: Tensor | None) -> Result:
    def named(values: Tensor) -> dict[str, Any]:
        return dict(zip(findings.bounds, values.tolist(), strict=True))

    rivals = zip(findings.rivals, findings.rival_losses, strict=True)
    return {
        "theta": named(findings.theta),
        "interval": None if interval is None else named(interval),
        "level": 0.95,
        "warnings": list(findings.warnings),
        "outliers": list(findings.outliers),
        "validation": _validation(findings),
        "left_out": findings.left_out,
        "method": findings.method,
        "loss": findings.loss,
        "rivals": [{"theta": named(theta), "loss": loss} for theta, loss in rivals],
        "basins": [{"theta": named(theta), "share": share} for theta, share in shared_basins(findings)],
        "bounds": {name: _without_infinity(entry) for name, entry in findings.bounds.items()},
        "priors": dict(findings.priors),
        "domain": findings.domain,
        "measurements": findings.measurements,
        "settings": findings.settings,
        "noise": dict(zip(findings.responses, findings.noise, strict=True)),
        "lam": dict(zip(findings.responses, findings.lam, strict=True)),
        "eta": findings.eta,
        "penalty": findings.penalty,
        "nodes": findings.nodes,
        "derivatives": findings.derivatives,
        "emulator_runs": findings.emulator_runs,
        "runs": findings.runs,
        "remarks": dict(findings.remarks),
        "seed": findings.seed,
        "version": __version__,
    }


def _validation(findings: Findings) -> dict[str, dict[str, float | None]] | None:
    """Each response's row of ``Fit.validation``."""
    if findings.validation is None:
        return None
    columns = findings.validation.items()
    return {name: {title: column[j] for title, column in columns} for j, name in enumerate(findings.responses)}


def shared_basins(findings: Findings) -> list[tuple[Tensor, float]]:
    """The basins that hold some of the draws, the fullest first."""
    if findings.basins is None or findings.shares is None:
        return []
    pairs = zip(findings.basins, findings.shares.tolist(), strict=True)
    return sorted((pair for pair in pairs if pair[1] >= _LEAST_SHARE), key=lambda pair: -pair[1])


def _without_infinity(entry: Any) -> Any:
    """JSON has none, so an open end is None, as ``bounds`` also takes it."""
    if not isinstance(entry, list):
        return entry
    return [None if end in (-math.inf, math.inf) else end for end in entry]
