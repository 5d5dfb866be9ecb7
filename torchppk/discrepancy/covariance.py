"""Fixed covariance functions that give dense tensors, for the solvers."""

from __future__ import annotations

from collections.abc import Sequence

import gpytorch
import torch
from torch import Tensor, nn

from torchppk_emulators.matern import matern
from torchppk_emulators.shared.chunks import by_rows

from ..problem.logarithms import coordinates
from ..problem.modules import private_copy

__all__ = ["Covariance", "GivenCovariance", "MaternCovariance", "ScaledCovariance", "scaled_matrix"]

_TEMPORARIES = 8  # about how many matrices of its own size a kernel makes on the way


class Covariance(nn.Module):
    """Takes x in the user's units."""

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        raise NotImplementedError

    def diagonal(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return by_rows(lambda rows: self.block(rows, x2), x1, width=_TEMPORARIES * len(x2))

    def times(self, rows: Tensor, x1: Tensor, x2: Tensor) -> Tensor:
        """``rows`` (b, n₁) times K(x1, x2), without holding that matrix."""
        return by_rows(lambda part: self.block(part, x1) @ rows.T, x2, width=_TEMPORARIES * len(x1)).T


class MaternCovariance(Covariance):
    """The default: a Matérn correlation with a lengthscale for each control.

    For the controls whose positions are in ``log``, distances, ``centre`` and ``lengthscale`` are those of logarithms.
    """

    centre: Tensor
    lengthscale: Tensor

    def __init__(self, centre: Tensor, lengthscale: Tensor, nu: float, log: Sequence[int] = ()) -> None:
        super().__init__()
        self.nu, self.log = nu, list(log)
        self.register_buffer("centre", centre)
        self.register_buffer("lengthscale", lengthscale)

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        return matern(self._scaled(x1), self._scaled(x2), self.nu)

    def _scaled(self, x: Tensor) -> Tensor:
        return (coordinates(x, self.log) - self.centre) / self.lengthscale

    def diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(len(x))


class GivenCovariance(Covariance):
    """A copy of the user's GPyTorch kernel, whose parameters have become buffers."""

    def __init__(self, kernel: gpytorch.kernels.Kernel, x: Tensor) -> None:
        super().__init__()
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, not {type(kernel)}.")
        self.kernel = private_copy(kernel, x).train()  # in evaluation mode some kernels cache and approximate
        for module in self.kernel.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                module.register_buffer(name, parameter.detach())
        try:
            shape = tuple(self.block(x[:1], x[:1]).shape)
        except RuntimeError as error:
            raise ValueError(f"kernel does not take x with {x.shape[1]} column(s): {error}") from None
        if shape != (1, 1):
            raise ValueError(f"kernel must have one output and no batch shape, but one point gave {shape}.")

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        with torch.device(x1.device):
            return self.kernel(x1, x2).to_dense()

    def diagonal(self, x: Tensor) -> Tensor:
        with torch.device(x.device):
            return by_rows(lambda rows: self.kernel(rows, diag=True), x, width=1024)


def scaled_matrix(at_nodes: Tensor, root: Tensor) -> Tensor:
    """The Cholesky factor of I + D K D, where D = diag(``root``) and K = ``at_nodes``."""
    inner = root[..., :, None] * at_nodes * root[..., None, :] + torch.diag_embed(torch.ones_like(root))
    return torch.linalg.cholesky_ex(inner)[0]


class ScaledCovariance(Covariance):
    """Gu and Wang's scaled process, whose squared native norm is ‖δ‖²_K + ``strength`` ‖δ‖²_L2."""

    nodes: Tensor
    root: Tensor
    factor: Tensor

    def __init__(self, base: Covariance, nodes: Tensor, weights: Tensor, strength: float) -> None:
        super().__init__()
        self.base = base
        self.register_buffer("nodes", nodes)
        self.register_buffer("root", (strength * weights).sqrt())
        self.register_buffer("factor", scaled_matrix(base(nodes, nodes), self.root))

    def _removed(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, self.root[:, None] * self.base(self.nodes, x), upper=False)

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base(x1, x2) - self._removed(x1).T @ self._removed(x2)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        right = self._removed(x2)
        return by_rows(lambda a: self.base(a, x2) - self._removed(a).T @ right, x1, width=len(x2) + len(right))

    def diagonal(self, x: Tensor) -> Tensor:
        return self.base.diagonal(x) - by_rows(lambda a: self._removed(a).square().sum(0), x, width=len(self.root))
