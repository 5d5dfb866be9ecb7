"""Small simulators, and an emulator of each layout."""

import copy
from functools import cache, partial

import numpy as np
import pandas as pd
import torch

from torchppk import GPEmulator

from .. import oracle

TIMES = np.linspace(0, 2, 21)


def design(count, columns, seed=0):
    return np.random.default_rng(seed).random((count, columns))


def ringing(theta, t=TIMES):
    """(runs, times)."""
    return np.exp(-theta[:, :1] * t) * np.cos((1 + 2 * theta[:, 1:2]) * t)


def unlike(theta, t=TIMES):
    """Two shapes, whose sizes each follow one parameter."""
    return 3 * np.sin(6 * theta[:, :1]) * t + np.cos(7 * theta[:, 1:2]) * np.sin(6 * t)


def features(theta):
    a, b = theta.T
    peak = np.sin(7 * a) + 0.2 * a * b
    return pd.DataFrame({"peak": peak, "lag": 1e3 * np.cos(6 * b) + 100 * a * b, "area": 2 * peak + 0.01 * b})


def loaded(load, theta, t=TIMES):
    """(runs, times, 2)."""
    return np.stack([(1 + load) * ringing(theta, t), 100 * (theta[:, :1] + load * theta[:, 1:]) ** 2 * t], -1)


@cache
def _fitted(layout, warp):
    fit = partial(GPEmulator.fit, warp=warp)
    theta, load = design(24, 2), design(24, 1, seed=1)
    if layout == "number":
        return fit(load, theta, ringing(theta, load)[:, 0])
    if layout == "curve":
        return fit(None, theta, ringing(theta), along={"t": TIMES})
    if layout == "components":
        return fit(None, theta, unlike(theta), along={"t": TIMES})
    if layout == "vector":
        return fit(None, pd.DataFrame(theta, columns=["a", "b"]), features(theta))
    if layout == "vector with controls":
        return fit(load, theta, loaded(load, theta)[:, 7])
    return fit(load, theta, loaded(load, theta), along=TIMES)


LAYOUTS = ["number", "curve", "components", "vector", "vector with controls", "curves with controls"]


def emulator_of(layout, warp=False):
    """A fresh copy, which a test may change."""
    return copy.deepcopy(_fitted(layout, warp))


def rows_for(emulator, count, seed=5):
    """x and θ inside the runs."""
    rng = np.random.default_rng(seed)
    x, theta = (
        torch.lerp(*ranges.T, torch.from_numpy(rng.uniform(0.05, 0.95, (count, len(ranges)))))
        for ranges in (emulator.control_ranges, emulator.parameter_ranges)
    )
    return x, theta


def plain_kriging(inputs, y, new, lengthscale, warp=None, centre=None, nugget=0.0):
    """For the columns of ``y``: the means, the correlation that is left at ``new``, and their own covariance."""

    def k(a, b):
        if warp is not None:
            a, b = (torch.exp(warp[:-1] * (z - centre)) / warp[:-1] / lengthscale for z in (a, b))
            return (1 + (a[:, None] - b).square() / (2 * warp[-1])).prod(-1) ** -warp[-1]
        return torch.stack([oracle.matern(a[:, [i]], b[:, [i]], s) for i, s in enumerate(lengthscale)]).prod(0)

    matrix, cross = k(inputs, inputs) + nugget * torch.eye(len(y), dtype=y.dtype), k(new, inputs)
    of_ones = torch.linalg.solve(matrix, torch.ones(len(y), dtype=y.dtype))
    level = of_ones @ y / of_ones.sum()
    weights, unknown = torch.linalg.solve(matrix, y - level), 1 - cross @ of_ones
    left = k(new, new) - cross @ torch.linalg.solve(matrix, cross.T) + unknown.outer(unknown) / of_ones.sum()
    return level + cross @ weights, left, (y - level).T @ weights / (len(y) - 3)
