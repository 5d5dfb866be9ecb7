"""λ by cross-validation, generalised or in folds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.evidence import Evidence
from torchppk_emulators.shared.arrays import like

from .correlated import CorrelatedEvidence
from .covariance import Covariance
from .tuning import Tuning

__all__ = ["cross_validated_nugget"]

_CANDIDATES = 111  # ten a decade


def cross_validated_nugget(
    covariance: Covariance, data: Evidence, limits: tuple[float, float], tuning: Tuning, controls: int
) -> float:
    """The nλ within ``limits`` that scores best under the rule ``tuning.lam``."""
    nuggets = like(np.geomspace(*limits, _CANDIDATES), data.y)
    matrix = covariance(data.rows, data.rows)
    if isinstance(data, CorrelatedEvidence):  # what is held out must be independent of what is kept
        whiten = data.covariance.whiten
        matrix = whiten(whiten(matrix).T)
        data = replace(data, y=whiten(data.y), weights=torch.ones_like(data.y))
    if tuning.lam == "gcv":
        return float(nuggets[_generalised_score(matrix, data, nuggets).argmin()])
    return float(nuggets[_held_out_error(matrix, data, nuggets, tuning, controls).argmin()])


def _generalised_score(matrix: Tensor, data: Evidence, nuggets: Tensor) -> Tensor:
    spectrum, _, rotated = _diagonalise(matrix, data.y, data.weights)
    unexplained = nuggets[:, None] / (spectrum + nuggets[:, None])
    squares = (unexplained * rotated).square().sum(1) + data.scatter
    freedom = unexplained.sum(1) + data.repeats
    return squares / freedom.square()


def _held_out_error(matrix: Tensor, data: Evidence, nuggets: Tensor, tuning: Tuning, controls: int) -> Tensor:
    """A fold keeps λ, or β for the rate, so its nλ differs."""
    m = len(data.y)
    if m < 2:
        raise ValueError(f"lam={tuning.lam!r} needs at least 2 distinct settings to hold one out.")
    folds = min(tuning.folds, m)
    fold = torch.as_tensor(np.random.default_rng(tuning.seed).permutation(m) % folds, device=data.y.device)
    error = torch.zeros_like(nuggets)
    for i in range(folds):
        held, kept = fold == i, fold != i
        share = float(data.weights[kept].sum() / data.weights.sum())
        rate = tuning.rate(share, controls) if tuning.lam == "rate" else 1.0
        spectrum, vectors, rotated = _diagonalise(matrix[kept][:, kept], data.y[kept], data.weights[kept])
        coefficients = rotated / (spectrum + nuggets[:, None] * share * rate)
        predicted = coefficients @ (matrix[held][:, kept] @ vectors).T
        error += (predicted - data.y[held]).square() @ data.weights[held]
    return error


def _diagonalise(matrix: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(s, V, Vᵀy) with (K + nugget / weights)⁻¹ = V diag(1 / (s + nugget)) Vᵀ for every nugget."""
    root = weights.sqrt()
    spectrum, vectors = torch.linalg.eigh(root[:, None] * matrix * root)
    vectors = root[:, None] * vectors
    return spectrum.clamp(min=0), vectors, y @ vectors
