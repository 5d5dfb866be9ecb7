"""The marginal likelihood of the discrepancy when the noise is correlated, or has parameters of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.evidence import Evidence
from torchppk_emulators.matern import matern

from ..problem.noise.covariance import IndependentNoise, NoiseCovariance

__all__ = ["CorrelatedEvidence", "choose_sample", "noise_of", "orthonormal_span", "under_noise", "with_noise"]

_RUN = 16  # neighbours that a sample keeps together: enough to see their correlation, and still many runs
_DEPENDENT = 1e-6  # a singular value of the normalised trend below which a direction is dropped


def orthonormal_span(trend: Tensor) -> Tensor:
    """Orthonormal columns (m, rank) that span the rows of ``trend`` (t, m)."""
    normalised = trend / torch.linalg.vector_norm(trend, dim=1, keepdim=True).clamp(min=1e-100)
    left, singular, _ = torch.linalg.svd(normalised.T, full_matrices=False)
    return left[:, singular > _DEPENDENT]


def choose_sample(order: np.ndarray, size: int, is_independent: bool = False) -> np.ndarray:
    """At most ``size`` of ``order``, evenly spaced. To show correlation they must come in runs of neighbours."""
    if len(order) <= size:
        return order
    run = 1 if is_independent else _RUN
    starts = np.linspace(0, len(order) - run, size // run).astype(int)
    return order[(starts[:, None] + np.arange(run)).flatten()]


def under_noise(evidence: Evidence, noise: Callable[[Tensor], Tensor]) -> Evidence:
    """``evidence`` with the covariance ``noise(points)`` (B, m, m) in the place of its weights.

    A point may hold further entries between the rates and the nugget.
    """
    x, kernel = evidence.x, evidence.correlation

    def correlation(rows: Tensor, points: Tensor) -> Tensor:
        inputs = x * points[:, None, : x.shape[1]].exp()
        of_discrepancy = matern(inputs, inputs, evidence.nu) if kernel is None else kernel(rows, points)
        return of_discrepancy + points[:, -1, None, None].exp() * noise(points)

    plain = Evidence(**_plain_fields(evidence))
    return replace(plain, correlation=correlation, weights=torch.full_like(evidence.weights, torch.inf))


def _plain_fields(evidence: Evidence) -> dict[str, Any]:
    return {field.name: getattr(evidence, field.name) for field in fields(Evidence)}


@dataclass(frozen=True, kw_only=True)
class CorrelatedEvidence(Evidence):
    """The model is y ~ N(Fβ, τ²(R + nugget × ``covariance``))."""

    covariance: NoiseCovariance

    def subset(self, size: int) -> CorrelatedEvidence:
        if len(self.y) <= size:
            return self
        assert self.rows is not None
        index = torch.as_tensor(choose_sample(self.covariance.order(), size), device=self.y.device)
        return replace(
            self,
            x=self.x[index],
            y=self.y[index],
            trend=orthonormal_span(self.trend[index].T),
            weights=self.weights[index],
            rows=self.rows[index],
            covariance=self.covariance.subset(index),
        )

    @cached_property
    def _plain(self) -> Evidence:
        matrix = self.covariance.matrix()
        return under_noise(self, lambda _: matrix)

    def __call__(self, point: Tensor, derivative: bool = True) -> tuple[Tensor, Tensor]:
        return self._plain(point, derivative)

    def with_variance(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return self._plain.with_variance(point)


def with_noise(evidence: Evidence, noise: NoiseCovariance) -> Evidence:
    """``evidence`` under a fixed covariance of the noise."""
    plain = _plain_fields(evidence)
    plain["weights"] = 1 / noise.diagonal()
    return Evidence(**plain) if isinstance(noise, IndependentNoise) else CorrelatedEvidence(**plain, covariance=noise)


def noise_of(evidence: Evidence) -> NoiseCovariance:
    return evidence.covariance if isinstance(evidence, CorrelatedEvidence) else IndependentNoise(1 / evidence.weights)
