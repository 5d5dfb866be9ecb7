"""What a prior adds to a loss.

The paper's Bayesian form is π(θ) exp(−L(θ) / T) with T = 2λτ², so its mode minimises L(θ) − T log π(θ).
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..pilot.model import CalibrationModel
from ..problem.parameters import ParameterSpace
from ..search.landscape import Landscape
from ..search.objective import Expansion

__all__ = ["PriorTerm", "temperature", "with_prior"]


def temperature(model: CalibrationModel) -> float:
    """T = 2λτ², which is 2σ² / n."""
    return 2 * model.process.lam * model.process.typical_variance


class PriorTerm:
    """−``weight`` × log π as a function of points. It is about 0 at the prior's mode, and 0 if there is no prior."""

    def __init__(self, space: ParameterSpace, weight: float) -> None:
        self.space, self.weight = space, weight

    def __call__(self, points: Tensor) -> Tensor:
        prior = self.space.prior
        if prior is None:
            return points.new_zeros(len(points))
        term = self.weight * (prior.peak - prior.log_density(self.space.to_user(points)))
        return torch.where(term.isfinite(), term, torch.nan)

    def expand(self, points: Tensor) -> Expansion:
        """Where the prior curves the wrong way, as between the modes of a mixture, the size of that stands in."""
        space = self.space
        assert space.prior is not None
        gradient, hessian = space.prior.derivatives(space.report(points))
        stretch = space.stretch(points)
        gradient = gradient[:, space.free] * stretch
        hessian = hessian[:, space.free][:, :, space.free] * stretch[:, None] * stretch[:, :, None]
        return Expansion(self(points), -self.weight * gradient, self.weight * _absolute(hessian))


def _absolute(matrices: Tensor) -> Tensor:
    size = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    outer = size[:, None] * size[:, :, None]
    values, vectors = torch.linalg.eigh((matrices / outer).nan_to_num(0.0, 0.0, 0.0))
    return vectors * values.abs()[:, None] @ vectors.mT * outer


def with_prior(landscape: Landscape, model: CalibrationModel) -> Landscape:
    if landscape.space.prior is None:
        return landscape
    term = PriorTerm(landscape.space, temperature(model))
    return landscape._replace(
        function=lambda points: landscape.function(points) + term(points),
        expand=lambda points: landscape.expand(points).plus(term.expand(points)),
    )
