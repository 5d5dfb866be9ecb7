"""Matérn correlations between each pair of fixed points, with their derivatives in the log rates, written by hand.

Fitting spends most of its time here. Each pair is computed once, in place, with no autograd graph.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .matern import polynomial, slope

__all__ = ["PairCorrelations", "ProductPairs", "RadialPairs"]

_LEAST_DISTANCE = 1e-100  # keeps 0/0 out where two points coincide

_ToRates = Callable[[Tensor], Tensor]
"""A weight for each pair (B, pairs), which is overwritten -> Σ weight × ∂correlation / ∂log rate, (B, p)."""


class PairCorrelations:
    """For the pairs below the diagonal among the points ``x`` (m, p), row by row."""

    def __init__(self, x: Tensor, nu: float) -> None:
        self.nu, self._size = nu, len(x)
        rows, columns = torch.tril_indices(len(x), len(x), -1, device=x.device)
        self._places = rows * len(x) + columns
        self._below = torch.ones(len(x), len(x), dtype=torch.bool, device=x.device).tril(-1)
        self.distance = torch.stack([(axis[rows] - axis[columns]).abs_() for axis in x.T]) * math.sqrt(2 * nu)
        """(p, pairs)."""

    def correlate(self, rate: Tensor, derivative: bool) -> tuple[Tensor, _ToRates]:
        """The correlations (B, pairs) at the inverse lengthscales ``rate`` (B, p), and the way to their derivatives."""
        raise NotImplementedError

    def fill(self, values: Tensor) -> Tensor:
        """(B, m, m), with ``values`` below a diagonal of ones."""
        matrix = values.new_zeros(len(values), self._size, self._size).masked_scatter_(self._below, values)
        matrix.diagonal(dim1=1, dim2=2).fill_(1.0)
        return matrix

    def pick(self, matrix: Tensor) -> Tensor:
        """(B, pairs): the entries of ``matrix`` (B, m, m) that :meth:`fill` fills."""
        return matrix.flatten(1).gather(1, self._places.expand(len(matrix), -1))


class RadialPairs(PairCorrelations):
    """The kernel of the Euclidean distance."""

    def __init__(self, x: Tensor, nu: float) -> None:
        super().__init__(x, nu)
        self.distance.square_()

    def correlate(self, rate: Tensor, derivative: bool) -> tuple[Tensor, _ToRates]:
        s = (rate.square() @ self.distance).sqrt_()
        decay = torch.exp(-s)

        def to_rates(weight: Tensor) -> Tensor:
            steepness = slope(s, self.nu).mul_(decay).div_(s.clamp(min=_LEAST_DISTANCE))
            return -(weight.mul_(steepness) @ self.distance.T) * rate.square()

        return polynomial(s, self.nu).mul_(decay), to_rates


class ProductPairs(PairCorrelations):
    """The product of a kernel for each input."""

    def correlate(self, rate: Tensor, derivative: bool) -> tuple[Tensor, _ToRates]:
        values = (rate @ self.distance).neg_().exp_()
        log_slopes = []
        for of_input, distance in zip(rate.T, self.distance, strict=True):
            s = of_input[:, None] * distance
            factor = polynomial(s, self.nu)
            values.mul_(factor)
            if derivative:
                log_slopes.append(slope(s, self.nu).mul_(s).div_(factor))

        def to_rates(weight: Tensor) -> Tensor:
            weight = weight.mul_(values)
            return -torch.stack([torch.linalg.vecdot(weight, log_slope) for log_slope in log_slopes], -1)

        return values, to_rates
