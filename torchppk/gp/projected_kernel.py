"""GPyTorch kernels whose sample paths are orthogonal to the simulator's sensitivities."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_tensor

from ..inputs.quadrature import Quadrature
from ..simulators.simulator import Simulator
from .projection import orthonormalise

__all__ = ["OrthogonalKernel", "ProjectedKernel"]


class _SensitivityKernel(gpytorch.kernels.Kernel):
    """K(x, x') plus a term of low rank, made of e(x), an orthonormal basis for g, and h(x) = ⟨K(x, ·), e⟩."""

    theta: Tensor

    def __init__(
        self, base_kernel: gpytorch.kernels.Kernel, simulator: Any, theta: Any, quadrature: Quadrature, **kwargs: Any
    ) -> None:
        if not isinstance(base_kernel, gpytorch.kernels.Kernel):
            raise TypeError(f"base_kernel must be a gpytorch.kernels.Kernel, not {type(base_kernel)}.")
        if not isinstance(quadrature, Quadrature):
            raise TypeError(f"quadrature must be a torchppk.Quadrature, not {type(quadrature)}.")
        values = torch.atleast_1d(as_tensor(theta, "theta", quadrature.nodes.device))
        super().__init__(batch_shape=values.shape[:-1], **kwargs)
        self.base_kernel, self.quadrature = base_kernel, quadrature
        self.simulator = Simulator.around(simulator, values.reshape(-1, values.shape[-1]), quadrature.nodes)
        if isinstance(theta, nn.Parameter) and theta.ndim:
            self.register_parameter("theta", theta)
        elif isinstance(theta, Tensor) and theta.requires_grad:
            self.register_buffer("theta", torch.atleast_1d(theta))
        else:
            self.register_parameter("theta", nn.Parameter(values))

    def _bases(self, *inputs: Tensor) -> list[Tensor]:
        """e on the nodes (..., N, q), and then at each of ``inputs`` (..., n, d)."""
        nodes, weights = self.quadrature.nodes, self.quadrature.weights
        if any(x.shape[-1] != nodes.shape[1] for x in inputs):
            raise ValueError(f"x must have {nodes.shape[1]} column(s), like the quadrature's nodes.")
        points = [nodes, *(x.reshape(-1, x.shape[-1]).to(nodes) for x in inputs)]
        batch, q = self.theta.shape[:-1], self.theta.shape[-1]
        unit = self.simulator.space.to_unit(self.theta.to(nodes).reshape(-1, q))
        rows = self.simulator.at(torch.cat(points)).linearise(unit)[1][:, :, 0].mT
        padded = nn.functional.pad(weights, (0, rows.shape[-1] - len(weights)))
        basis = orthonormalise(rows, padded, self.simulator.rank_tolerance).mT.to(inputs[0])
        parts = []
        for x, part in zip((nodes, *inputs), basis.split([len(p) for p in points], 1), strict=True):
            which = [torch.arange(math.prod(s), device=nodes.device).view(s) for s in (batch, x.shape[:-2])]
            parts.append(part.reshape(len(unit), which[1].numel(), x.shape[-2], q)[which[0], which[1]])
        return parts

    def _factors(self, e: list[Tensor], h: list[Tensor], inner: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
        """Left and right factors of the added term. ``inner`` is H; ``absent`` marks the zero rows of e."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise ValueError("last_dim_is_batch is not supported: the projection joins all the inputs.")
        on_nodes, *e = self._bases(x1, x2)
        nodes, loads = self.quadrature.nodes.to(x1), on_nodes * self.quadrature.weights.to(x1)[:, None]
        h = [self.base_kernel(x, nodes.expand(*x.shape[:-2], -1, -1)).to_dense() @ loads for x in (x1, x2)]
        inner = loads.mT @ self.base_kernel(nodes, nodes).to_dense() @ loads
        left, right = self._factors(e, h, inner, ~loads.any(-2))
        if diag:
            return self.base_kernel(x1, x2, diag=True) + (left * right).sum(-1)
        return self.base_kernel(x1, x2).to_dense() + left @ right.mT


class ProjectedKernel(_SensitivityKernel):
    r"""The covariance of a Gaussian process after its part along :math:`g = \partial y^s / \partial\theta` is removed.

    .. math:: K_\theta(x, x') = K(x, x') - a(x)^\top h(x') - h(x)^\top a(x') + a(x)^\top H a(x')

    with :math:`a = \langle g, g^\top \rangle^{-1} g`, :math:`h(x) = \langle K(x, \cdot), g \rangle` and
    :math:`H = \langle h, g^\top \rangle`.

    Args:
        base_kernel: Any GPyTorch kernel. Its hyperparameters stay trainable.
        simulator: ``simulator(x, theta)``, (n, d) and (q,) to (n,).
        theta: (q,), or (..., q) for a batch of kernels. It becomes the parameter ``theta``. A tensor that
            already requires gradients is used as it is, so they flow back to it.
        quadrature: The domain's nodes and weights.

    Shapes:
        (..., n, d) and (..., m, d) give (..., n, m). Batch shapes broadcast.

    Example:
        >>> rule = Quadrature.gauss([(0, 5)], 64)
        >>> kernel = ProjectedKernel(MaternKernel(2.5), simulator, [0.4], rule).double()
        >>> covariance = kernel(x)
    """

    def _factors(self, e: list[Tensor], h: list[Tensor], inner: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
        left, right = (e[0] @ inner - h[0], -e[0]), (e[1], h[1])
        return torch.cat(torch.broadcast_tensors(*left), -1), torch.cat(torch.broadcast_tensors(*right), -1)


class OrthogonalKernel(_SensitivityKernel):
    r"""Plumlee's kernel: that of a Gaussian process conditioned on being orthogonal to :math:`g`.

    .. math:: K_{or}(x, x') = K(x, x') - h(x)^\top H^{-1} h(x')

    The symbols, arguments and shapes are those of :class:`ProjectedKernel`.

    Example:
        >>> kernel = OrthogonalKernel(MaternKernel(2.5), simulator, [0.4], rule).double()
    """

    def _factors(self, e: list[Tensor], h: list[Tensor], inner: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
        diagonal = inner.diagonal(dim1=-2, dim2=-1)
        ridge = 4 * torch.finfo(inner.dtype).eps * diagonal.sum(-1, keepdim=True)  # K may have rank below q
        return -h[0] @ torch.linalg.inv(inner + torch.diag_embed(absent + ridge)), h[1]
