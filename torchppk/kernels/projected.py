"""The projected kernel K_θ."""

from __future__ import annotations

import torch
from torch import Tensor

from .sensitivity import Projection, SensitivityKernel

__all__ = ["ProjectedKernel"]


class ProjectedKernel(SensitivityKernel):
    r"""The covariance of a Gaussian process after its part along :math:`g = \partial y^s / \partial\theta` is removed.

    .. math:: K_\theta(x, x') = K(x, x') - a(x)^\top h(x') - h(x)^\top a(x') + a(x)^\top H a(x')

    with :math:`a = \langle g, g^\top \rangle^{-1} g`, :math:`h(x) = \langle K(x, \cdot), g \rangle` and
    :math:`H = \langle h, g^\top \rangle`.

    Args:
        base_kernel: Any GPyTorch kernel. Its hyperparameters stay trainable.
        simulator: ``simulator(x, theta)``, (n, d) and (q,) to (n,).
        theta: (q,), or (..., q) for a batch of kernels. It becomes the parameter ``theta``. A tensor that
            already requires gradients is used as it is, so they flow back to it.
        quadrature: The domain's nodes and weights. The kernel keeps a copy.
        **kwargs: As for :class:`gpytorch.kernels.Kernel`. With ``batch_shape``, each kernel gets a θ of its own.

    Shapes:
        (..., n, d) and (..., m, d) give (..., n, m). Batch shapes broadcast.

    Example:
        >>> rule = Quadrature.gauss([(0, 5)], 64)
        >>> kernel = ProjectedKernel(MaternKernel(2.5), simulator, [0.4], rule).double()
        >>> covariance = kernel(x)
    """

    def _factors(self, projection: Projection) -> tuple[Tensor, Tensor]:
        e1, e2, h1, h2, inner, _ = projection
        left = torch.broadcast_tensors(e1 @ inner - h1, -e1)
        right = torch.broadcast_tensors(e2, h2)
        return torch.cat(left, -1), torch.cat(right, -1)
