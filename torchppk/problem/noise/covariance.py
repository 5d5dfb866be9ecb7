"""The covariance of the noise. Solvers and losses use it without knowing its form."""

from __future__ import annotations

from torch import Tensor, nn

__all__ = ["IndependentNoise", "NoiseCovariance"]


class NoiseCovariance(nn.Module):
    """N, the covariance of m observations' noise."""

    def diagonal(self) -> Tensor:
        """(m,)."""
        raise NotImplementedError

    def add_to(self, matrix: Tensor) -> None:
        """Add N to ``matrix`` (m, m), in place."""
        raise NotImplementedError

    def whiten(self, rows: Tensor) -> Tensor:
        """(..., m) -> (..., m), such that the product of two rows a and b becomes a N⁻¹ bᵀ."""
        raise NotImplementedError

    def scaled(self, factor: float) -> NoiseCovariance:
        """N times ``factor``."""
        raise NotImplementedError

    def plus(self, variances: Tensor) -> NoiseCovariance:
        """N with ``variances`` (m,) added to its diagonal."""
        raise NotImplementedError


class IndependentNoise(NoiseCovariance):
    """A diagonal covariance."""

    variances: Tensor

    def __init__(self, variances: Tensor) -> None:
        super().__init__()
        self.register_buffer("variances", variances)

    def diagonal(self) -> Tensor:
        return self.variances

    def add_to(self, matrix: Tensor) -> None:
        matrix.diagonal().add_(self.variances)

    def whiten(self, rows: Tensor) -> Tensor:
        return rows * self.variances.rsqrt()

    def scaled(self, factor: float) -> IndependentNoise:
        return IndependentNoise(factor * self.variances)

    def plus(self, variances: Tensor) -> IndependentNoise:
        return IndependentNoise(self.variances + variances)
