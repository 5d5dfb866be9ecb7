"""The covariance of the noise. Solvers and losses use it without knowing its form."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import Tensor, nn

from .host import apply_on_host, to_host

__all__ = ["DenseNoise", "IndependentNoise", "NoiseCovariance"]


class NoiseCovariance(nn.Module):
    """N, the covariance of m observations' noise.

    While hyperparameters are fitted its tensors may have batch dimensions in front. Only :meth:`matrix` and
    :meth:`plus` allow for those.
    """

    def __init__(self) -> None:
        super().__init__()
        self._whitener: LinearOperator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_whitener": None}

    def diagonal(self) -> Tensor:
        """(m,)."""
        raise NotImplementedError

    def matrix(self) -> Tensor:
        """(..., m, m)."""
        raise NotImplementedError

    def scaled(self, factor: float) -> NoiseCovariance:
        """N times ``factor``."""
        raise NotImplementedError

    def plus(self, variances: Tensor) -> NoiseCovariance:
        """N with ``variances`` (m,) added to its diagonal."""
        raise NotImplementedError

    def subset(self, index: Tensor) -> NoiseCovariance:
        """The covariance of these observations alone."""
        raise NotImplementedError

    def whitener(self) -> LinearOperator:
        """A square W with WᵀW = N⁻¹, on the host."""
        raise NotImplementedError

    def order(self) -> np.ndarray:
        """The observations, so ordered that those whose errors are correlated stand together."""
        return np.arange(len(self.diagonal()))

    def times(self, rows: Tensor) -> Tensor:
        """``rows`` (r, m) times N."""
        return rows @ self.matrix()

    def add_to(self, matrix: Tensor) -> None:
        """Add N to ``matrix`` (m, m), in place."""
        matrix.add_(self.matrix())

    def whiten(self, rows: Tensor) -> Tensor:
        """(..., m) -> (..., m), such that the product of two rows a and b becomes a N⁻¹ bᵀ."""
        return apply_on_host(self._kept_whitener, rows)

    def _kept_whitener(self) -> LinearOperator:
        if self._whitener is None:
            self._whitener = self.whitener()
        return self._whitener


class IndependentNoise(NoiseCovariance):
    """A diagonal covariance."""

    variances: Tensor

    def __init__(self, variances: Tensor) -> None:
        super().__init__()
        self.register_buffer("variances", variances)

    def diagonal(self) -> Tensor:
        return self.variances

    def matrix(self) -> Tensor:
        return torch.diag_embed(self.variances)

    def scaled(self, factor: float) -> IndependentNoise:
        return IndependentNoise(factor * self.variances)

    def plus(self, variances: Tensor) -> IndependentNoise:
        return IndependentNoise(self.variances + variances)

    def subset(self, index: Tensor) -> IndependentNoise:
        return IndependentNoise(self.variances[index])

    def whitener(self) -> LinearOperator:
        return aslinearoperator(sparse.diags_array(to_host(self.variances) ** -0.5))

    def times(self, rows: Tensor) -> Tensor:
        return rows * self.variances

    def add_to(self, matrix: Tensor) -> None:
        matrix.diagonal().add_(self.variances)

    def whiten(self, rows: Tensor) -> Tensor:
        return rows * self.variances.rsqrt()


class DenseNoise(NoiseCovariance):
    """Any covariance. It takes m² memory, and m³ time to factor."""

    entries: Tensor

    def __init__(self, entries: Tensor) -> None:
        super().__init__()
        self.register_buffer("entries", entries)

    def diagonal(self) -> Tensor:
        return self.entries.diagonal()

    def matrix(self) -> Tensor:
        return self.entries

    def scaled(self, factor: float) -> DenseNoise:
        return DenseNoise(factor * self.entries)

    def plus(self, variances: Tensor) -> DenseNoise:
        return DenseNoise(self.entries + torch.diag_embed(variances))

    def subset(self, index: Tensor) -> DenseNoise:
        return DenseNoise(self.entries[index[:, None], index])

    def whitener(self) -> LinearOperator:
        factor = linalg.cholesky(to_host(self.entries), lower=True)
        solve = partial(linalg.solve_triangular, factor, lower=True, check_finite=False)
        return LinearOperator(factor.shape, solve, matmat=solve, rmatmat=partial(solve, trans="T"), dtype=factor.dtype)
