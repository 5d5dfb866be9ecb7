"""Quadrature over the domain: the user's own rules, and a sequence of standard rules from coarse to fine.

The standard rules are products of Gauss–Legendre rules where those are affordable, and otherwise scrambled Sobol
points. Responses that are judged over different boxes share one *composite* rule: the nodes that lie in any one box,
with their weights, are a rule for that box.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc
from torch import Tensor, nn

from torchppk_emulators.shared.arrays import as_matrix, as_tensor, choose_device
from torchppk_emulators.shared.names import column_names, labels

from .axes import Axis, DomainBox, around, read_axes
from .values import plain

__all__ = ["Quadrature", "UnlimitedQuadrature", "from_unit", "members", "sobol_points", "standard_rule", "uniform_box"]


_MAX_NODES = 32_768

_Rule = tuple[np.ndarray, np.ndarray]
"""Nodes and their weights, along one control or in all."""


def sobol_points(count: int, dimension: int, seed: int | np.random.Generator) -> np.ndarray:
    """The first ``count`` scrambled Sobol points in the unit cube."""
    return qmc.Sobol(dimension, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]


def from_unit(unit: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Map uniform points in the unit cube to uniform points in the domain."""
    return np.stack([_along(axis, u) for u, axis in zip(unit.T, axes, strict=True)], 1)


def _along(axis: Axis, unit: np.ndarray) -> np.ndarray:
    if not axis.levels:
        return axis.at(unit)
    level = (unit * len(axis.levels)).astype(int).clip(max=len(axis.levels) - 1)
    return np.array(axis.levels)[level]


def _gauss_line(axis: Axis, points: int) -> _Rule:
    if axis.levels:
        return np.array(axis.levels), np.ones(len(axis.levels))
    unit, mass = special.roots_legendre(points)
    return axis.at((unit + 1) / 2), mass


def _product_rule(lines: Sequence[_Rule]) -> _Rule:
    """Return the tensor product, with nodes (N, d), of a rule along each control."""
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
        if not 1 <= count <= _MAX_NODES:
            raise ValueError(f"A quadrature takes 1 to {_MAX_NODES:,} nodes, not {count:,}.")

    @classmethod
    def gauss(cls, domain: Any, points: int) -> Quadrature:
        """The product of Gauss–Legendre rules with so many ``points`` on each continuous control."""
        axes = read_axes(domain)
        cls._check_size(math.prod(len(axis.levels) or points for axis in axes))
        return cls._on(domain, *_product_rule([_gauss_line(axis, points) for axis in axes]))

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


# The standard rules

# Each size is two to three times the last, so that two rules' agreement means something.
_LINE_SIZES = (96, 200, 512, 1536)
_GAUSS_SIZES = (256, 600, 1500, 4096)
_RANDOM_SIZES = (512, 1024, 2048, 4096)
_FEWEST_GAUSS_POINTS = 4  # where this many along each control are too costly, Sobol points do better
_LEVEL_ALLOWANCE = 64  # with levels, a rule of size s may grow to this many times √s nodes


def standard_rule(boxes: Sequence[DomainBox], kind: str | None, above: int, seed: int) -> Quadrature | None:
    """Return the smallest standard rule for ``boxes`` that has more than ``above`` nodes, if there is one."""
    hull, is_single = around(boxes), len(boxes) == 1
    counts = _gauss_points(hull, kind)
    is_gauss = counts and (is_single or kind == "gauss" or _is_affordable(boxes, hull, counts[0]))
    for size in counts if is_gauss else _RANDOM_SIZES:
        if is_single:
            rule = Quadrature.gauss(boxes[0], size) if is_gauss else _random_rule(boxes[0], kind, size, seed + size)
        else:
            nodes, weights = _composite(boxes, size) if is_gauss else _mixture(boxes, kind, size, seed + size)
            if above and len(nodes) > _MOST_REFINED:
                break
            rule = Quadrature(nodes, weights)
        if len(rule.nodes) > above:
            return rule
    return None


def _random_rule(axes: list[Axis], kind: str | None, size: int, seed: int) -> Quadrature:
    draw = Quadrature.monte_carlo if kind == "monte_carlo" else Quadrature.sobol
    return draw(axes, size, seed)


def _gauss_points(axes: list[Axis], kind: str | None) -> list[int]:
    """List the points per continuous control of each standard Gauss rule, or nothing if random rules serve."""
    if kind not in (None, "gauss", "sobol", "monte_carlo"):
        raise ValueError(f"quadrature must be a Quadrature, 'gauss', 'sobol' or 'monte_carlo', not {kind!r}.")
    continuous = sum(not axis.levels for axis in axes)
    cells = math.prod(len(axis.levels) or 1 for axis in axes)  # combinations of levels
    is_affordable = cells * _FEWEST_GAUSS_POINTS**continuous <= _GAUSS_SIZES[-2]
    is_affordable = is_affordable and _FEWEST_GAUSS_POINTS**continuous <= _GAUSS_SIZES[0]  # in the coarsest rule
    if kind != "gauss" and not (kind is None and is_affordable):
        return []
    counts = []
    for size in _LINE_SIZES if continuous == 1 else _GAUSS_SIZES:
        in_each_cell = min(size, _LEVEL_ALLOWANCE * size**0.5 / cells)
        along_each = round(in_each_cell ** (1 / max(continuous, 1)))
        counts.append(max(2, along_each))
    return counts


# Composite rules for several boxes

_GROWTH = 4  # how many times the nodes of a plain Gauss rule a composite one may have, in several dimensions
_MOST_REFINED = 8192  # nodes past which a rule is not refined, since each response keeps a matrix over the nodes
_MOST_SHARES = 32  # parts into which a random rule's nodes are divided; further boxes add to its size


def members(boxes: Sequence[DomainBox], nodes: np.ndarray) -> np.ndarray:
    """Mark the nodes (N, len(boxes)) that count for each box. A node at one box's level counts for no range."""
    inside = np.ones((len(nodes), len(boxes)), dtype=bool)
    for values, axes in zip(nodes.T, zip(*boxes, strict=True), strict=True):
        on_a_level = np.any([axis.holds(values) for axis in axes if axis.levels], axis=0)
        for j, axis in enumerate(axes):
            inside[:, j] &= axis.holds(values) if axis.levels else axis.holds(values) & ~on_a_level
    return inside


def _lines(boxes: Sequence[DomainBox], points: int) -> list[_Rule]:
    return [_composite_line(axes, points) for axes in zip(*boxes, strict=True)]


def _is_affordable(boxes: Sequence[DomainBox], hull: DomainBox, points: int) -> bool:
    size = math.prod(len(nodes) for nodes, _ in _lines(boxes, points))
    if sum(not axis.levels for axis in hull) <= 1:
        return size <= _MOST_REFINED
    return size <= _GROWTH * math.prod(len(axis.levels) or points for axis in hull)


def _composite(boxes: Sequence[DomainBox], points: int) -> _Rule:
    nodes, weights = _product_rule(_lines(boxes, points))
    needed = members(boxes, nodes).any(1)
    return nodes[needed], weights[needed]


def _composite_line(axes: Sequence[Axis], points: int) -> _Rule:
    """Return the levels, and a Gauss rule between each two ends, so that every range has at least ``points``."""
    levels = sorted({level for axis in axes for level in axis.levels})
    ranges = [axis for axis in axes if not axis.levels]
    ends = sorted({end for axis in ranges for end in (axis.low, axis.high)} | set(levels))
    nodes, weights = [np.array(levels)], [np.ones(len(levels))]
    (whole,) = around([[axis] for axis in axes])
    for low, high in itertools.pairwise(ends):
        piece = Axis(low, high, log=whole.log)
        widths = [axis.width for axis in ranges if axis.low <= low and high <= axis.high]
        if widths:
            share = piece.width / min(widths)
            unit, mass = special.roots_legendre(min(points, math.ceil(points * share) + 1))
            nodes.append(piece.at((unit + 1) / 2))
            weights.append(mass / 2 * piece.width / whole.width)
    return np.concatenate(nodes), np.concatenate(weights)


def _mixture(boxes: Sequence[DomainBox], kind: str | None, size: int, seed: int) -> _Rule:
    """Sample every box, and weigh each point by the inverse of the mixture's density, as in importance sampling."""
    each = size // min(len(boxes), _MOST_SHARES)
    samples = [_random_rule(box, kind, each, seed + j).nodes.numpy() for j, box in enumerate(boxes)]
    nodes = np.concatenate(samples)
    hull = around(boxes)
    volumes = np.array([_volume(box, hull) for box in boxes])
    return nodes, 1 / (members(boxes, nodes) @ (1 / volumes))


def _volume(box: DomainBox, hull: DomainBox) -> float:
    pairs = zip(box, hull, strict=True)
    return math.prod(len(axis.levels) or axis.width / whole.width for axis, whole in pairs)


# Whether the user's own nodes stand for a box

# The standard deviations of u, of uv or u², and of u²v² or u⁴, for uniform u and v on [-1, 1], at their largest.
_MOMENT_SDS = np.array([0.58, 0.34, 0.27])


def uniform_box(rule: Quadrature, axes: list[Axis] | None) -> list[Axis] | None:
    """Return the box that the user's nodes sample uniformly, or None if their low moments show another distribution.

    The box that is tested is ``axes``, or else the one with the same mean and variance as the nodes.
    """
    nodes, weights = rule.nodes.cpu().numpy(), rule.weights.cpu().numpy()
    axes = axes or _box_with_same_moments(nodes, weights)
    pairs = zip(nodes.T, axes, strict=True)
    centred = [2 * axis.share(column) - 1 for column, axis in pairs if not axis.levels]
    if centred and _has_uniform_moments(np.stack(centred, 1), weights):
        return axes
    return None


def _box_with_same_moments(nodes: np.ndarray, weights: np.ndarray) -> list[Axis]:
    centre = weights @ nodes
    half_width = np.sqrt(3 * weights @ (nodes - centre) ** 2)
    columns = zip(centre.tolist(), half_width.tolist(), nodes.T, strict=True)
    return read_axes([(c - h, c + h) if np.ptp(column) else column[0] for c, h, column in columns])


def _has_uniform_moments(u: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the points ``u`` (N, d) have the first, second and fourth moments of [-1, 1]^d."""
    count, d = u.shape
    eye = np.eye(d)
    first = weights @ u
    second = u.T * weights @ u - eye / 3
    fourth = (u**2).T * weights @ u**2 - np.where(eye, 1 / 5, 1 / 9)
    may_be_random = np.ptp(weights) < 1e-6 * weights.max()
    random_error = 3 * _MOMENT_SDS / np.sqrt(count)
    grid_error = np.full(3, 0.01 + 2.5 / count ** (2 / d))  # a little more than the trapezoidal rule's
    allowed = random_error if may_be_random else grid_error
    return all(np.abs(gap).max() <= limit for gap, limit in zip((first, second, fourth), allowed, strict=True))
