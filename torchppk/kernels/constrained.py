"""GPyTorch kernels whose sample paths are orthogonal to a simulator's sensitivities g = ∂yˢ/∂θ.

Tuo's kernel projects a process off the span of g, and Plumlee's conditions it on having no part there. Both are a base
kernel plus a term of low rank, whose integrals are taken by quadrature.
"""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_tensor
from torchppk_emulators.shared.names import arrange, labels

from ..problem.copies import light_copy
from ..problem.quadrature import Quadrature
from ..simulators.interface import Names
from ..simulators.simulator import Simulator
from .projection import orthonormalise

__all__ = ["OrthogonalKernel", "ProjectedKernel"]

_RIDGE = 4  # in rounding errors of H's trace. It keeps H invertible where K has rank below q.


class _Projection(NamedTuple):
    """An orthonormal basis e for the span of g, and h(x) = ⟨K(x, ·), e⟩, each (..., n, q) at x1 and at x2."""

    e1: Tensor
    e2: Tensor
    h1: Tensor
    h2: Tensor
    inner: Tensor
    """(..., q, q): H = ⟨h, eᵀ⟩."""
    absent: Tensor
    """(..., q): which entries of e are zero, because g has lost rank."""


class _SensitivityKernel(gpytorch.kernels.Kernel):
    """The base kernel plus a term of low rank, which a subclass makes from the :class:`_Projection`."""

    theta: Tensor

    def __init__(
        self, base_kernel: gpytorch.kernels.Kernel, simulator: Any, theta: Any, quadrature: Quadrature, **kwargs: Any
    ) -> None:
        if not isinstance(base_kernel, gpytorch.kernels.Kernel):
            raise TypeError(f"base_kernel must be a gpytorch.kernels.Kernel, not {type(base_kernel)}.")
        if not isinstance(quadrature, Quadrature):
            raise TypeError(f"quadrature must be a torchppk.Quadrature, not {type(quadrature)}.")
        parameters = labels(theta) or []
        theta = arrange(theta, parameters, "theta")
        values = torch.atleast_1d(as_tensor(theta, "theta", quadrature.nodes.device))
        batch_shape = _broadcast(kwargs.pop("batch_shape", None) or (), values.shape[:-1])
        super().__init__(batch_shape=batch_shape, **kwargs)
        self.base_kernel = base_kernel
        self.quadrature = copy.deepcopy(quadrature)
        # The nodes may be given for the active columns alone, or for all the columns of x.
        if self.active_dims is not None and quadrature.nodes.shape[1] != len(self.active_dims):
            self.quadrature.nodes = self.quadrature.nodes[:, self.active_dims]
        nodes, controls = self.quadrature.nodes.double(), quadrature.columns or []
        if len(controls) > nodes.shape[1]:
            controls = [controls[i] for i in self.active_dims.tolist()]
        thetas = values.reshape(-1, values.shape[-1])
        self.simulator = Simulator.around(simulator, thetas, nodes, Names(controls, parameters))
        if isinstance(theta, nn.Parameter) and theta.ndim:
            self.register_parameter("theta", theta)
        elif isinstance(theta, Tensor) and theta.requires_grad:
            self.register_buffer("theta", torch.atleast_1d(theta))
        else:
            self.register_parameter("theta", nn.Parameter(values.expand(*batch_shape, -1).clone()))

    @property
    def dtype(self) -> torch.dtype:
        """The dtype is that of the hyperparameters. θ starts in float64, so that it has lost no digits later."""
        dtypes = {parameter.dtype for parameter in self.parameters() if parameter is not self.theta}
        if len(dtypes) > 1:
            raise RuntimeError(f"The kernel's parameters have multiple dtypes: {dtypes}.")
        return dtypes.pop() if dtypes else self.theta.dtype

    def _factors(self, projection: _Projection) -> tuple[Tensor, Tensor]:
        """The left (..., n, r) and right (..., m, r) factors of the added term."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise ValueError("last_dim_is_batch is not supported: the projection joins all the inputs.")
        left, right = self._factors(self._project(x1, x2))
        if diag:
            return self.base_kernel(x1, x2, diag=True) + (left * right).sum(-1)
        return self.base_kernel(x1, x2).to_dense() + left @ right.mT

    def _project(self, x1: Tensor, x2: Tensor) -> _Projection:
        nodes = self.quadrature.nodes
        on_nodes, e1, e2 = self._bases(nodes, x1, x2)
        nodes = nodes.to(x1)
        weighted = on_nodes * self.quadrature.weights.to(x1)[:, None]

        def integrate(x: Tensor) -> Tensor:
            return self.base_kernel(x, nodes.expand(*x.shape[:-2], -1, -1)).to_dense() @ weighted

        return _Projection(e1, e2, integrate(x1), integrate(x2), weighted.mT @ integrate(nodes), ~weighted.any(-2))

    def _bases(self, nodes: Tensor, *inputs: Tensor) -> list[Tensor]:
        """Return the basis e on the nodes (..., N, q), and then at each of ``inputs`` (..., n, d)."""
        d, q = nodes.shape[1], self.theta.shape[-1]
        if any(x.shape[-1] != d for x in inputs):
            raise ValueError(f"x must have {d} column(s), like the quadrature's nodes.")
        settings = [x.reshape(-1, d).to(self.simulator.sample) for x in (nodes, *inputs)]
        points = self.simulator.space.to_point(self.theta.to(settings[0]).reshape(-1, q))
        jacobian = self.simulator.at(torch.cat(settings)).linearise(points)[1][:, :, 0]
        weights = nn.functional.pad(self.quadrature.weights.to(jacobian), (0, jacobian.shape[1] - len(nodes)))
        basis = orthonormalise(jacobian.mT, weights, self.simulator.differentiator.rank_tolerance).mT.to(inputs[0])
        parts = basis.split([len(rows) for rows in settings], 1)
        return [self._pair_batches(part, x) for part, x in zip(parts, (nodes, *inputs), strict=True)]

    def _pair_batches(self, every_pair: Tensor, x: Tensor) -> Tensor:
        """``every_pair`` holds e for each θ at each row of ``x``. Keep the pairs that broadcasting matches up."""
        shapes = self.theta.shape[:-1], x.shape[:-2]
        of_theta, of_x = (torch.arange(math.prod(shape), device=x.device).view(shape) for shape in shapes)
        table = every_pair.reshape(of_theta.numel(), of_x.numel(), x.shape[-2], every_pair.shape[-1])
        return table[of_theta, of_x]

    def __getitem__(self, index: Any) -> _SensitivityKernel:
        """The kernels at ``index`` of the batch. θ and the base kernel are each indexed only if they are batched."""
        if not len(self.batch_shape):
            return self
        base, theta = self.base_kernel, self.theta
        if len(base.batch_shape):
            base = base.expand_batch(self.batch_shape)[index]
        if theta.ndim > 1:
            theta = theta.expand(*self.batch_shape, -1)[index]
        return self._with(base, theta)

    def expand_batch(self, *sizes: Any) -> _SensitivityKernel:
        shape = sizes[0] if len(sizes) == 1 and hasattr(sizes[0], "__iter__") else sizes
        base = self.base_kernel.expand_batch(shape) if len(self.base_kernel.batch_shape) else self.base_kernel
        return self._with(base, self.theta.expand(*shape, -1))

    def _with(self, base_kernel: gpytorch.kernels.Kernel, theta: Tensor) -> _SensitivityKernel:
        """Return a view of this kernel with another base kernel and θ. Gradients flow back through ``theta``."""
        view = light_copy(self, replacing=[(self.base_kernel, base_kernel), (self.theta, None)])
        del view.theta
        view.register_buffer("theta", theta)
        view.batch_shape = theta.shape[:-1]
        return view


def _broadcast(asked: Any, of_theta: torch.Size) -> torch.Size:
    try:
        return torch.broadcast_shapes(asked, of_theta)
    except RuntimeError:
        raise ValueError(f"batch_shape {tuple(asked)} does not suit theta's batch, {tuple(of_theta)}.") from None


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
        quadrature: The domain's nodes and weights. The kernel keeps a copy.
        **kwargs: As for :class:`gpytorch.kernels.Kernel`. With ``batch_shape``, each kernel gets a θ of its own.

    Shapes:
        (..., n, d) and (..., m, d) give (..., n, m). Batch shapes broadcast.

    Example:
        >>> rule = Quadrature.gauss([(0, 5)], 64)
        >>> kernel = ProjectedKernel(MaternKernel(2.5), simulator, [0.4], rule).double()
        >>> covariance = kernel(x)
    """

    def _factors(self, projection: _Projection) -> tuple[Tensor, Tensor]:
        e1, e2, h1, h2, inner, _ = projection
        left = torch.broadcast_tensors(e1 @ inner - h1, -e1)
        right = torch.broadcast_tensors(e2, h2)
        return torch.cat(left, -1), torch.cat(right, -1)


class OrthogonalKernel(_SensitivityKernel):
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

    def _factors(self, projection: _Projection) -> tuple[Tensor, Tensor]:
        inner = projection.inner
        trace = inner.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
        ridge = projection.absent + _RIDGE * torch.finfo(inner.dtype).eps * trace
        return -projection.h1 @ torch.linalg.inv(inner + torch.diag_embed(ridge)), projection.h2
