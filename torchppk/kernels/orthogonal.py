"""Plumlee's orthogonal kernel."""

from __future__ import annotations

import torch
from torch import Tensor

from .sensitivity import Projection, SensitivityKernel

__all__ = ["OrthogonalKernel"]

_RIDGE = 4  # in rounding errors of H's trace. It keeps H invertible where K has rank below q.


class OrthogonalKernel(SensitivityKernel):
    r"""The covariance of a Gaussian process conditioned on being orthogonal to the simulator's sensitivities.

    .. math:: K_{or}(x, x') = K(x, x') - h(x)^\top H^{-1} h(x')

    The symbols and arguments are those of :class:`ProjectedKernel`.

    Shapes:
        (..., n, d) and (..., m, d) give (..., n, m). Batch shapes broadcast.

    Example:
        >>> rule = Quadrature.gauss([(0, 5)], 64)
        >>> kernel = OrthogonalKernel(MaternKernel(2.5), simulator, [0.4], rule).double()
        >>> covariance = kernel(x)
    """

    def _factors(self, projection: Projection) -> tuple[Tensor, Tensor]:
        inner = projection.inner
        trace = inner.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
        ridge = projection.absent + _RIDGE * torch.finfo(inner.dtype).eps * trace
        return -projection.h1 @ torch.linalg.inv(inner + torch.diag_embed(ridge)), projection.h2
