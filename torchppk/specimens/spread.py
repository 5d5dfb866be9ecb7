"""The covariance Σ of the own parameters across specimens: its prior, its mode, and draws from its posterior.

Σ is given by a *shape*: the logarithms of its p standard deviations, and then the entries below the diagonal of a
triangular factor of its correlations, before each row is normalised. A standard deviation σ has the prior
1 / √(σ² + s²), for a specimen's standard error s. Where the specimens are measured precisely that gives Student's and
the χ² intervals exactly, and where they are not it leaves room for σ = 0.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.bfgs import minimize
from torchppk_emulators.shared.chunks import by_rows

from .equations import Equations

__all__ = ["Spread"]

_LEAST = 1e-3  # of the standard error: a smaller σ is 0 for all purposes
_MOST_TANGENT = 30.0  # limits a correlation to 0.9994
_CHAINS = 256
_BURN_IN, _BETWEEN = 20, 4  # Metropolis steps for each entry of the shape
_MOST_ENTRIES = 15  # with more, the chains are not made longer, since most entries are then correlations
_LONGEST_MOVE = 3.0


class Spread:
    """The posterior of Σ under the ``equations``, in their units."""

    def __init__(self, equations: Equations) -> None:
        self.equations, own = equations, equations.cohort.own
        self.size, self._count = len(own), len(equations.points)
        self._span = (equations.span / equations.unit)[own]
        self._below = torch.tril_indices(self.size, self.size, -1, device=self._span.device)
        tangents = self._span.new_full(self._below.shape[1:], _MOST_TANGENT)
        self._low = torch.cat([(_LEAST * equations.error).log(), -tangents])
        self._high = torch.cat([(10 * self._span).log(), tangents])
        self.width = self._count * self.size * (4 * equations.points.shape[1] + 4)
        """About how many numbers one Σ leads to."""

    def root(self, shapes: Tensor) -> Tensor:
        """Return the Cholesky factors (B, p, p) of Σ."""
        factor = torch.diag_embed(torch.ones_like(shapes[:, : self.size]))
        factor[:, self._below[0], self._below[1]] = shapes[:, self.size :]
        return shapes[:, : self.size, None].exp() * factor / factor.norm(dim=2, keepdim=True)

    def _energy(self, shapes: Tensor) -> Tensor:
        """Return the negative log posterior (B,). No σ is likely to exceed the parameter's span."""
        log_sd, tangents = shapes[:, : self.size], shapes[:, self.size :]
        sd = log_sd.exp()
        of_sd = torch.hypot(sd, self.equations.error).log() - log_sd + (sd / self._span).square() / 2
        of_correlations = 2 * tangents.square().log1p()  # for two parameters, LKJ's prior with η = 1.5
        return self.equations.deviance(self.root(shapes)) / 2 + of_sd.sum(1) + of_correlations.sum(1)

    def mode(self) -> Tensor:
        """Find the likeliest shape, starting from the scatter of the present estimates."""

        def objective(shapes: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaves = shapes.detach().requires_grad_()
                energy = self._energy(leaves)
                return energy.detach(), torch.autograd.grad(energy.sum(), leaves)[0]

        equations = self.equations
        scatter = (equations.points / equations.unit)[:, equations.cohort.own].std(0)
        start = torch.zeros_like(self._low)
        start[: self.size] = torch.hypot(scatter, equations.error).log()
        hessian = self._count * torch.diag(torch.ones_like(start))
        return minimize(objective, start[None], self._low, self._high, hessian=hessian, radius=1.0, atol=1e-4).point[0]

    def draw(self, mode: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """Draw ``count`` shapes by Metropolis chains, each step of which moves one entry by a random length."""
        chains, entries = min(_CHAINS, count // 4), min(len(mode), _MOST_ENTRIES)
        shortest = math.log(1 / math.sqrt(self._count))
        shapes, kept = mode.repeat(chains, 1), []
        energy = self._energy(mode[None]).expand(chains)
        for steps in [_BURN_IN, *[_BETWEEN] * (count // chains - 1)]:
            for _ in range(steps * entries):
                lengths = np.exp(rng.uniform(shortest, math.log(_LONGEST_MOVE), (chains, 1)))
                moves = np.eye(len(mode))[rng.integers(len(mode), size=chains)] * rng.standard_normal((chains, 1))
                proposed = shapes + like(lengths * moves, shapes)
                allowed = ((proposed >= self._low) & (proposed <= self._high)).all(1)
                new_energy = by_rows(self._energy, proposed.clamp(self._low, self._high), width=self.width)
                accepted = allowed & (like(np.log(rng.random(chains)), energy) < energy - new_energy)
                shapes = torch.where(accepted[:, None], proposed, shapes)
                energy = torch.where(accepted, new_energy, energy)
            kept.append(shapes)
        return torch.cat(kept)

    def evidence_of_spread(self, mode: Tensor) -> Tensor:
        """Return, for each own parameter, the likelihood-ratio χ² (p,) against its being the same in all."""
        shapes = mode.repeat(self.size + 1, 1)
        shapes[1:, : self.size].diagonal().copy_(self._low[: self.size])
        deviance = self.equations.deviance(self.root(shapes))
        return deviance[1:] - deviance[0]
