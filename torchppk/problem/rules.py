"""The standard quadrature rules, from coarse to fine, and whether a user's own nodes stand for a box."""

from __future__ import annotations

import math

import numpy as np

from .domain import Axis, read_axes
from .quadrature import Quadrature

__all__ = ["RANDOM_SIZES", "default_rule", "gauss_points", "random_rule", "uniform_box"]

# Each size is two to three times the last, so that two rules' agreement means something.
_LINE_SIZES = (96, 200, 512, 1536)
_GAUSS_SIZES = (256, 600, 1500, 4096)
RANDOM_SIZES = (512, 1024, 2048, 4096)
_FEWEST_GAUSS_POINTS = 4  # along a control; where that many are too costly, Sobol points do better
_LEVEL_ALLOWANCE = 64  # with levels, a rule of size s may grow to this many times √s nodes
# The standard deviations of u, of uv or u², and of u²v² or u⁴, for uniform u and v on [-1, 1], at their largest.
_MOMENT_SDS = np.array([0.58, 0.34, 0.27])


def default_rule(axes: list[Axis], kind: str | None, above: int, seed: int) -> Quadrature | None:
    """The smallest standard rule with more than ``above`` nodes, if there is one."""
    counts = gauss_points(axes, kind)
    for points in counts:
        if math.prod(len(axis.levels) or points for axis in axes) > above:
            return Quadrature.gauss(axes, points)
    size = next((size for size in RANDOM_SIZES if size > above), None)
    if counts or size is None:
        return None
    return random_rule(axes, kind, size, seed + size)


def random_rule(axes: list[Axis], kind: str | None, size: int, seed: int) -> Quadrature:
    draw = Quadrature.monte_carlo if kind == "monte_carlo" else Quadrature.sobol
    return draw(axes, size, seed)


def gauss_points(axes: list[Axis], kind: str | None) -> list[int]:
    """The points along each continuous control in the standard Gauss rules. Empty if random rules serve instead."""
    if kind not in (None, "gauss", "sobol", "monte_carlo"):
        raise ValueError(f"quadrature must be a Quadrature, 'gauss', 'sobol' or 'monte_carlo', not {kind!r}.")
    continuous = sum(not axis.levels for axis in axes)
    cells = math.prod(len(axis.levels) or 1 for axis in axes)  # combinations of levels
    is_affordable = cells * _FEWEST_GAUSS_POINTS**continuous <= _GAUSS_SIZES[-2]
    is_affordable = is_affordable and _FEWEST_GAUSS_POINTS**continuous <= _GAUSS_SIZES[0]  # the coarsest rule too
    if kind != "gauss" and not (kind is None and is_affordable):
        return []
    counts = []
    for size in _LINE_SIZES if continuous == 1 else _GAUSS_SIZES:
        in_each_cell = min(size, _LEVEL_ALLOWANCE * size**0.5 / cells)
        along_each = round(in_each_cell ** (1 / max(continuous, 1)))
        counts.append(max(2, along_each))
    return counts


def uniform_box(rule: Quadrature, axes: list[Axis] | None) -> list[Axis] | None:
    """The box that the user's nodes seem to sample evenly: ``axes``, or else the one with their mean and variance.

    None if their low moments show another distribution, which they then define.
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
