"""One rule for several boxes, for responses that are judged over different domains.

The nodes that lie in any one box, with their weights, are a rule for that box.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from .domain import Axis, Box, around
from .quadrature import Quadrature, product_rule
from .rules import RANDOM_SIZES, gauss_points, random_rule

__all__ = ["members", "overlay_rule"]

_GROWTH = 4  # how many times the nodes of a plain Gauss rule a composite one may have, in several dimensions
_MOST_NODES = 8192  # past which a rule is not refined, since each response keeps a matrix over the nodes
_MOST_SHARES = 32  # into which a random rule is divided; each further box adds as many nodes again

Line = tuple[np.ndarray, np.ndarray]
"""The nodes along one control, and their weights."""


def members(boxes: Sequence[Box], nodes: np.ndarray) -> np.ndarray:
    """(N, len(boxes)): whether each node counts for each box. A node on one box's level is no part of a range."""
    inside = np.ones((len(nodes), len(boxes)), dtype=bool)
    for values, axes in zip(nodes.T, zip(*boxes, strict=True), strict=True):
        on_a_level = np.any([axis.holds(values) for axis in axes if axis.levels], axis=0)
        for j, axis in enumerate(axes):
            inside[:, j] &= axis.holds(values) if axis.levels else axis.holds(values) & ~on_a_level
    return inside


def overlay_rule(boxes: Sequence[Box], kind: str | None, above: int, seed: int) -> Quadrature | None:
    """The smallest standard rule with more than ``above`` nodes, if there is one."""
    for nodes, weights in _ladder(boxes, kind, seed):
        if above and len(nodes) > _MOST_NODES:
            break
        if len(nodes) > above:
            return Quadrature(nodes, weights)
    return None


def _ladder(boxes: Sequence[Box], kind: str | None, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    hull = around(boxes)
    counts = gauss_points(hull, kind)
    if counts and (kind == "gauss" or _is_affordable(boxes, hull, counts[0])):
        for points in counts:
            yield _composite(boxes, points)
    else:
        for size in RANDOM_SIZES:
            yield _mixture(boxes, kind, size, seed + size)


def _lines(boxes: Sequence[Box], points: int) -> list[Line]:
    return [_composite_line(axes, points) for axes in zip(*boxes, strict=True)]


def _is_affordable(boxes: Sequence[Box], hull: Box, points: int) -> bool:
    size = math.prod(len(nodes) for nodes, _ in _lines(boxes, points))
    if sum(not axis.levels for axis in hull) <= 1:
        return size <= _MOST_NODES
    return size <= _GROWTH * math.prod(len(axis.levels) or points for axis in hull)


def _composite(boxes: Sequence[Box], points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = product_rule(_lines(boxes, points))
    needed = members(boxes, nodes).any(1)
    return nodes[needed], weights[needed]


def _composite_line(axes: Sequence[Axis], points: int) -> Line:
    """Every level, and a Gauss rule on each piece between the ends, so that each range has at least ``points``."""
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


def _mixture(boxes: Sequence[Box], kind: str | None, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Points from every box. Where boxes overlap their points serve all, weighted by the inverse of their density."""
    each = size // min(len(boxes), _MOST_SHARES)
    samples = [random_rule(box, kind, each, seed + j).nodes.numpy() for j, box in enumerate(boxes)]
    nodes = np.concatenate(samples)
    hull = around(boxes)
    volumes = np.array([_volume(box, hull) for box in boxes])
    return nodes, 1 / (members(boxes, nodes) @ (1 / volumes))


def _volume(box: Box, hull: Box) -> float:
    pairs = zip(box, hull, strict=True)
    return math.prod(len(axis.levels) or axis.width / whole.width for axis, whole in pairs)
