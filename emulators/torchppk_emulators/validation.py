"""How well an emulator predicts runs that were left out."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from .predictor import Predictor

__all__ = ["LeaveOneOut", "leave_one_out", "poor_fit"]

_POOR_R2 = 0.7


class LeaveOneOut(NamedTuple):
    """Each whole run predicted from the others, at the fitted lengthscales. The tensors are shaped as the outputs."""

    observed: Tensor
    mean: Tensor
    sd: Tensor
    rmse: float
    r2: float
    """The share of the variance between runs that is explained, on average over the responses."""


def _scores(errors: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Each response's mean square error and R². One that never changes is predicted perfectly."""
    squared = errors.square().mean((0, 1))
    between_runs = (outputs - outputs[0]).reshape(errors.shape).var(0, correction=0).mean(0)
    return squared, 1 - (squared / between_runs).nan_to_num(0.0, 0.0)


def leave_one_out(predictor: Predictor, outputs: Tensor) -> LeaveOneOut:
    errors = predictor.held_out_errors()
    sd = predictor.held_out_variances().sqrt().reshape(outputs.shape)
    squared, r2 = _scores(errors, outputs)
    return LeaveOneOut(
        outputs, outputs - errors.reshape(outputs.shape), sd, math.sqrt(squared.mean()), float(r2.mean())
    )


def poor_fit(predictor: Predictor, outputs: Tensor, names: list[str] | None) -> list[str]:
    """A sentence on the worst of the responses ``names``, if it is predicted poorly."""
    squared, r2 = _scores(predictor.held_out_errors(), outputs)
    worst, poor = int(r2.argmin()), int((r2 < _POOR_R2).sum())
    if not poor:
        return []
    subject = ""
    if len(r2) > 1:
        name = repr(names[worst]) if names else f"column {worst}"
        subject = f" for {poor} of its {len(r2)} responses, and worst for {name}"
    return [
        f"The emulator's leave-one-out fit is poor{subject}: it explains {max(float(r2[worst]), 0):.0%} of the runs' "
        f"variance (RMSE {math.sqrt(squared[worst]):.3g}). Add runs, or narrow the ranges that they cover."
    ]
