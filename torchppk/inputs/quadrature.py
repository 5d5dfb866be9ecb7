"""Nodes and weights for means over the domain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from scipy.stats import qmc
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_matrix, as_tensor, choose_device
from torchppk_emulators.shared.names import column_names

from .domain import Axis, read_axes

__all__ = ["MAX_NODES", "Quadrature", "default_rule", "from_unit", "sobol_points", "uniform_box"]

MAX_NODES = 32_768
_GAUSS_DIMENSIONS = 5
_GAUSS_SIZES = (256, 600, 1500, 4096)
_LINE_SIZES = (96, 200, 512, 1536)
_RANDOM_SIZES = (512, 1024, 2048, 4096)


def sobol_points(count: int, dimension: int, seed: int | np.random.Generator) -> np.ndarray:
    """The first ``count`` scrambled Sobol points in the unit cube."""
    return qmc.Sobol(dimension, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]


def from_unit(unit: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Uniform points in the unit cube, as uniform points in the domain."""
    columns = [
        np.array(axis.levels)[(u * len(axis.levels)).astype(int).clip(max=len(axis.levels) - 1)]
        if axis.levels
        else axis.low + u * (axis.high - axis.low)
        for u, axis in zip(unit.T, axes, strict=True)
    ]
    return np.stack(columns, 1)


def _check_size(count: int) -> None:
    if not 1 <= count <= MAX_NODES:
        raise ValueError(f"A quadrature takes 1 to {MAX_NODES:,} nodes, not {count:,}.")


class Quadrature(nn.Module):
    r"""A rule for means over the domain: :math:`\langle f, g \rangle = \sum_k w_k f(\xi_k) g(\xi_k)`.

    Your own nodes and weights define the domain. It need be no box, and it can be an operating distribution.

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
        nodes = as_matrix(nodes, "nodes", device)
        _check_size(len(nodes))
        weights = torch.ones_like(nodes[:, 0]) if weights is None else as_tensor(weights, "weights", device)
        if weights.shape != (len(nodes),):
            raise ValueError(f"weights must have shape ({len(nodes)},) like nodes, not {tuple(weights.shape)}.")
        if (weights < 0).any() or not weights.any():
            raise ValueError("weights must not be negative, and at least one must be positive.")
        self.register_buffer("nodes", nodes)
        self.register_buffer("weights", weights / weights.sum())

    @classmethod
    def gauss(cls, domain: Any, points: int) -> Quadrature:
        """The product of Gauss–Legendre rules with so many ``points`` on each continuous control."""
        axes = read_axes(domain)
        _check_size(math.prod(len(axis.levels) or points for axis in axes))
        unit, mass = special.roots_legendre(points)
        lines = [np.array(a.levels) if a.levels else a.low + (unit + 1) / 2 * (a.high - a.low) for a in axes]
        masses = [np.ones(len(axis.levels)) if axis.levels else mass for axis in axes]
        index = np.indices([len(line) for line in lines]).reshape(len(axes), -1)
        nodes = np.stack([line[i] for line, i in zip(lines, index, strict=True)], 1)
        return cls._on(axes, nodes, np.prod([m[i] for m, i in zip(masses, index, strict=True)], axis=0))

    @classmethod
    def sobol(cls, domain: Any, size: int, seed: int = 0) -> Quadrature:
        """``size`` scrambled Sobol points. A power of two is best."""
        axes = read_axes(domain)
        _check_size(size)
        return cls._on(axes, from_unit(sobol_points(size, len(axes), seed), axes))

    @classmethod
    def monte_carlo(cls, domain: Any, size: int, seed: int = 0) -> Quadrature:
        """``size`` independent uniform points, as in the paper."""
        axes = read_axes(domain)
        _check_size(size)
        return cls._on(axes, from_unit(np.random.default_rng(seed).random((size, len(axes))), axes))

    @classmethod
    def _on(cls, axes: list[Axis], nodes: np.ndarray, weights: np.ndarray | None = None) -> Quadrature:
        rule = cls(nodes, weights)
        rule.axes = axes
        return rule

    def extra_repr(self) -> str:
        return f"{len(self.nodes)} nodes in {self.nodes.shape[1]} dimension(s)"


def default_rule(axes: list[Axis], kind: str | None, above: int, seed: int) -> Quadrature | None:
    """The smallest standard rule with more than ``above`` nodes, if there is one."""
    if kind not in (None, "gauss", "sobol", "monte_carlo"):
        raise ValueError(f"quadrature must be a Quadrature, 'gauss', 'sobol' or 'monte_carlo', not {kind!r}.")
    continuous = sum(not axis.levels for axis in axes)
    cells = math.prod(len(axis.levels) or 1 for axis in axes)
    small = continuous <= _GAUSS_DIMENSIONS and cells * 4**continuous <= _GAUSS_SIZES[-2]
    if kind == "gauss" or (kind is None and small):
        for size in _LINE_SIZES if continuous == 1 else _GAUSS_SIZES:
            points = max(2, round(min(size, _GAUSS_SIZES[-1] * size**0.5 / 64 / cells) ** (1 / (continuous or 1))))
            if cells * points**continuous > above:
                return Quadrature.gauss(axes, points)
        return None
    rule = Quadrature.monte_carlo if kind == "monte_carlo" else Quadrature.sobol
    return next((rule(axes, size, seed + size) for size in _RANDOM_SIZES if size > above), None)


def uniform_box(rule: Quadrature, axes: list[Axis] | None) -> list[Axis] | None:
    """The box that the user's nodes seem to sample evenly: ``axes``, or else the one with their mean and variance.

    None if their low moments show another distribution, which they then define.
    """
    nodes, weights = rule.nodes.cpu().numpy(), rule.weights.cpu().numpy()
    if axes is None:
        centre = weights @ nodes
        half = np.sqrt(3 * weights @ (nodes - centre) ** 2)
        columns = zip(centre.tolist(), half.tolist(), nodes.T, strict=True)
        axes = read_axes([(c - h, c + h) if np.ptp(column) else column[0] for c, h, column in columns])
    lines = [
        (2 * column - a.low - a.high) / (a.high - a.low)
        for column, a in zip(nodes.T, axes, strict=True)
        if not a.levels
    ]
    if not lines:
        return None
    u, eye = np.stack(lines, 1), np.eye(len(lines))
    gaps = [weights @ u, u.T * weights @ u - eye / 3, (u**2).T * weights @ u**2 - np.where(eye, 1 / 5, 1 / 9)]
    if np.ptp(weights) < 1e-6 * weights.max():  # perhaps a random sample: allow three standard errors
        allowed = 3 * np.array([0.58, 0.34, 0.27]) / np.sqrt(len(u))
    else:
        allowed = np.full(3, 0.01 + 2.5 / len(u) ** (2 / len(lines)))
    return axes if all(np.abs(gap).max() <= limit for gap, limit in zip(gaps, allowed, strict=True)) else None
