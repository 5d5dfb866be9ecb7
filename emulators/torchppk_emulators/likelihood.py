"""The noise of an emulator's runs."""

from __future__ import annotations

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

__all__ = ["RunLikelihood"]


class RunLikelihood(GaussianLikelihood):
    """``noise`` has an entry for each process. Where a run gives one number, this is a plain Gaussian likelihood.

    Where it gives many, the noise that reaches each output depends on which output that is. So the emulator
    attaches those variances to its posterior, and the likelihood adds them.
    """

    @staticmethod
    def attach(posterior: MultivariateNormal, variances: Tensor) -> None:
        posterior._run_noise = variances

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        if not hasattr(function_dist, "_run_noise"):
            return super().marginal(function_dist, *params, **kwargs)
        covariance = function_dist.lazy_covariance_matrix.add_diagonal(function_dist._run_noise.flatten())
        return type(function_dist)(function_dist.mean, covariance)
