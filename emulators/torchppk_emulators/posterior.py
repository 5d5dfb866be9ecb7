"""An emulator's joint posterior as a GPyTorch distribution, and the likelihood that adds the runs' noise to it.

GPyTorch floors variances at 1e-10 and adds a jitter of 1e-8 to draw, both in absolute terms. An emulator's outputs have
the user's units, so these distributions do neither.
"""

from __future__ import annotations

from typing import Any

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import ConstantMulLinearOperator, DenseLinearOperator
from torch import Tensor

__all__ = ["RunLikelihood", "joint_posterior"]


class _Posterior(MultivariateNormal):
    run_noise: Tensor | None = None
    """The variance that the nuggets add to each output, shaped as the mean."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().reshape(self.mean.shape)

    def __getitem__(self, index: Any) -> MultivariateNormal:
        part = super().__getitem__(index)
        if self.run_noise is None:
            return part
        noise = self.run_noise[index].reshape(part.mean.shape)
        return joint_posterior(part.mean, part.covariance_matrix, noise)


class _MultitaskPosterior(_Posterior, MultitaskMultivariateNormal):
    pass


def joint_posterior(mean: Tensor, covariance: Tensor, run_noise: Tensor) -> MultivariateNormal:
    """Make the distribution with this ``mean``, (n,) or (n, r). ``covariance`` has a row's responses side by side."""
    typical = covariance.detach().diagonal().mean()
    typical = typical.where(typical > 0, 1.0)
    scaled = ConstantMulLinearOperator(DenseLinearOperator(covariance / typical), typical)
    posterior = (_MultitaskPosterior if mean.ndim == 2 else _Posterior)(mean, scaled)
    posterior.run_noise = run_noise
    return posterior


class RunLikelihood(GaussianLikelihood):
    """The noise of an emulator's runs, with an entry of ``noise`` for each process.

    Where a run gives one number, this is a plain Gaussian likelihood. Where it gives many, each output has its own
    noise variance. The emulator's posterior carries those variances, and the likelihood adds them.
    """

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        noise = getattr(function_dist, "run_noise", None)
        if noise is None:
            return super().marginal(function_dist, *params, **kwargs)
        return joint_posterior(function_dist.mean, function_dist.covariance_matrix + noise.flatten().diag(), noise)
