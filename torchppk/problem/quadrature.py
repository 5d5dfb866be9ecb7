"""Nodes and weights for means over the domain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_matrix, as_tensor, choose_device
from torchppk_emulators.shared.names import column_names, labels

from .domain import Axis, read_axes
from .values import plain

__all__ = ["MAX_NODES", "Quadrature", "UnlimitedQuadrature", "from_unit", "product_rule", "sobol_points"]

MAX_NODES = 32_768


def sobol_points(count: int, dimension: int, seed: int | np.random.Generator) -> np.ndarray:
    """The first ``count`` scrambled Sobol points in the unit cube."""
    return qmc.Sobol(dimension, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]


def from_unit(unit: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Uniform points in the unit cube, as uniform points in the domain."""
    return np.stack([_along(axis, u) for u, axis in zip(unit.T, axes, strict=True)], 1)


def _along(axis: Axis, unit: np.ndarray) -> np.ndarray:
    if not axis.levels:
        return axis.at(unit)
    level = (unit * len(axis.levels)).astype(int).clip(max=len(axis.levels) - 1)
    return np.array(axis.levels)[level]


def _gauss_line(axis: Axis, points: int) -> tuple[np.ndarray, np.ndarray]:
    if axis.levels:
        return np.array(axis.levels), np.ones(len(axis.levels))
    unit, mass = special.roots_legendre(points)
    return axis.at((unit + 1) / 2), mass


def product_rule(lines: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (N, d) and weights of a grid, from those along each control."""
    nodes = np.meshgrid(*(line[0] for line in lines), indexing="ij")
    masses = np.meshgrid(*(line[1] for line in lines), indexing="ij")
    return np.stack([along.ravel() for along in nodes], 1), np.prod(masses, axis=0).ravel()


class Quadrature(nn.Module):
    r"""A rule for means over the domain: :math:`\langle f, g \rangle = \sum_k w_k f(\xi_k) g(\xi_k)`.

    Your own nodes and weights define the domain. It need be no box, and it can be an operating distribution.
    The standard rules take ``domain`` as ``calibrate`` does: on ``(low, high, "log")`` they are even in the logarithm.

    Args:
        nodes: (N, d), in the units of x.
        weights: (N,), not negative. They are scaled to sum to 1. By default they are equal.

    Example:
        >>> Quadrature.gauss([(0, 5), {1, 2}], 20).nodes.shape
        torch.Size([40, 2])
    """

    nodes: Tensor
    weights: Tensor

    def __init__(self, nodes: Any, weights: Any = None) -> None:
        super().__init__()
        device = choose_device(None, nodes, weights)
        self.columns = column_names(nodes)
        self.axes: list[Axis] | None = None
        """The box that the rule approximates, if that is known. Only then can it be checked on other nodes."""
        if not (isinstance(nodes, Tensor) and nodes.shape == (1, 0)):  # the one node of a problem with no controls
            nodes = as_matrix(nodes, "nodes", device)
        self._check_size(len(nodes))
        weights = nodes.new_ones(len(nodes)) if weights is None else as_tensor(weights, "weights", device)
        if weights.shape != (len(nodes),):
            raise ValueError(f"weights must have shape ({len(nodes)},) like nodes, not {tuple(weights.shape)}.")
        if (weights < 0).any() or not weights.any():
            raise ValueError("weights must not be negative, and at least one must be positive.")
        self.register_buffer("nodes", nodes)
        self.register_buffer("weights", weights / weights.sum())

    @staticmethod
    def _check_size(count: int) -> None:
        if not 1 <= count <= MAX_NODES:
            raise ValueError(f"A quadrature takes 1 to {MAX_NODES:,} nodes, not {count:,}.")

    @classmethod
    def gauss(cls, domain: Any, points: int) -> Quadrature:
        """The product of Gauss–Legendre rules with so many ``points`` on each continuous control."""
        axes = read_axes(domain)
        cls._check_size(math.prod(len(axis.levels) or points for axis in axes))
        return cls._on(domain, *product_rule([_gauss_line(axis, points) for axis in axes]))

    @classmethod
    def sobol(cls, domain: Any, size: int, seed: int = 0) -> Quadrature:
        """``size`` scrambled Sobol points. A power of two is best."""
        axes = read_axes(domain)
        cls._check_size(size)
        return cls._on(domain, from_unit(sobol_points(size, len(axes), seed), axes))

    @classmethod
    def monte_carlo(cls, domain: Any, size: int, seed: int = 0) -> Quadrature:
        """``size`` independent uniform points, as in the paper."""
        axes = read_axes(domain)
        cls._check_size(size)
        return cls._on(domain, from_unit(np.random.default_rng(seed).random((size, len(axes))), axes))

    @classmethod
    def _on(cls, domain: Any, nodes: np.ndarray, weights: np.ndarray | None = None) -> Quadrature:
        rule = cls(nodes, weights)
        rule.axes, rule.columns = read_axes(domain), labels(plain(domain))
        return rule

    def extra_repr(self) -> str:
        return f"{len(self.nodes)} nodes in {self.nodes.shape[1]} dimension(s)"


class UnlimitedQuadrature(Quadrature):
    """A rule on the measured settings. Its cost is linear in its nodes, so they may be as many as the measurements."""

    @staticmethod
    def _check_size(count: int) -> None:
        pass
