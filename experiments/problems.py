"""Calibration problems whose truth is known."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import optimize
from scipy.spatial.distance import pdist
from scipy.stats import qmc
from torch import Tensor

import torchppk


def _hypercube(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    return qmc.LatinHypercube(d, rng=rng).random(n)


def _maximin(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    return max((_hypercube(n, d, rng) for _ in range(100)), key=lambda points: pdist(points).min())


DESIGNS: dict[str, Callable[[int, int, np.random.Generator], np.ndarray]] = {
    "random": _hypercube,
    "maximin": _maximin,
    "grid": lambda n, d, rng: np.linspace(0, 1, n)[:, None],
    "uniform": lambda n, d, rng: rng.random((n, d)),
    "partial": lambda n, d, rng: 0.75 * _hypercube(n, d, rng),
    "crowded": lambda n, d, rng: _hypercube(n, d, rng) ** 3,
}
"""n points in the unit cube of d dimensions."""


@dataclass(frozen=True)
class Problem:
    name: str
    reality: Callable[[Tensor], Tensor]
    simulator: Callable[[Tensor, Tensor], Tensor]
    domain: list[tuple[float, float]]
    bounds: list[tuple[float, float]]
    sigma: float

    def design(self, n: int, rng: np.random.Generator, kind: str = "random") -> Tensor:
        """``kind`` is one of ``DESIGNS``."""
        unit = DESIGNS[kind](n, len(self.domain), rng)
        return torch.from_numpy(qmc.scale(unit, *zip(*self.domain, strict=True)))

    def sample(self, n: int, seed: int, kind: str = "random") -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng([n, seed])
        x = self.design(n, rng, kind)
        return x, self.reality(x) + self.sigma * torch.from_numpy(rng.standard_normal(n))

    def calibrate(self, n: int, seed: int, kind: str = "random", **options: Any) -> torchppk.Fit:
        return self.fit(*self.sample(n, seed, kind), seed, **options)

    def fit(self, x: Tensor, y: Tensor, seed: int, **options: Any) -> torchppk.Fit:
        options = {"bounds": self.bounds, "seed": seed, "progress": False, **options}
        simulator = options.pop("simulator", self.simulator)
        return torchppk.calibrate(simulator, x, y, domain=self.domain, **options)

    def emulator(self, runs: int, seed: int) -> torchppk.GPEmulator:
        """Fitted to a Latin hypercube of ``runs`` over the domain and the bounds."""
        ranges, d = self.domain + self.bounds, len(self.domain)
        unit = qmc.LatinHypercube(len(ranges), rng=np.random.default_rng([runs, seed, 1])).random(runs)
        inputs = torch.from_numpy(qmc.scale(unit, *zip(*ranges, strict=True)))
        outputs = torch.cat([self.simulator(row[None, :d], row[d:]) for row in inputs])
        return torchppk.GPEmulator.fit(inputs[:, :d], inputs[:, d:], outputs)

    @cached_property
    def quadrature(self) -> torchppk.Quadrature:
        d = len(self.domain)
        if d > 4:
            return torchppk.Quadrature.sobol(self.domain, 2**15)
        return torchppk.Quadrature.gauss(self.domain, {1: 400, 2: 60, 3: 20, 4: 12}[d])

    @cached_property
    def theta(self) -> Tensor:
        """θ*, by SciPy's least squares on a fine quadrature, from many starts."""
        nodes, root = self.quadrature.nodes, self.quadrature.weights.sqrt()
        reality, (low, high) = self.reality(nodes), np.array(self.bounds).T

        def residuals(theta: np.ndarray) -> np.ndarray:
            return (root * (reality - self.simulator(nodes, torch.from_numpy(theta)))).numpy()

        starts = qmc.scale(qmc.Sobol(len(low), rng=0).random(256), low, high)
        best = sorted(starts, key=lambda start: np.square(residuals(start)).sum())[:4]
        fits = [optimize.least_squares(residuals, s, "3-point", (low, high), ftol=1e-15, xtol=1e-13) for s in best]
        return torch.from_numpy(min(fits, key=lambda fit: fit.cost).x)


def _park(x: Tensor) -> Tensor:
    a, b, c, d = x.T
    return ((a**2 + (b + c**2) * d).sqrt() - a) / 2 + (a + 3 * d) * torch.exp(1 + c.sin())


def _park_simulator(x: Tensor, theta: Tensor) -> Tensor:
    a, b, c, _ = x.T
    return (theta[0] + a.sin() / 10) * _park(x) + theta[1] * (-2 * a + b**2 + c**2) + 0.5


def _tuo_wu(x: Tensor) -> Tensor:
    return torch.exp(x[:, 0] / 10) * x[:, 0].sin()


def _wide_simulator(x: Tensor, theta: Tensor) -> Tensor:
    return torch.sin(2 * x * theta[:8]).sum(1) + theta[8] * x[:, 0] * x[:, 1] + torch.exp(theta[9] * x[:, 2] * x[:, 3])


def borehole(unit: Tensor) -> Tensor:
    """Water flow through a borehole (Morris, Mitchell and Ylvisaker, 1993), on eight inputs in [0, 1]."""
    low = unit.new_tensor([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855])
    high = unit.new_tensor([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045])
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = torch.lerp(low, high, unit).T
    log = (reach / radius).log()
    resistance = log * (1 + upper / lower) + 2 * length * upper / (radius**2 * conductivity)
    return 2 * math.pi * upper * (upper_head - lower_head) / resistance


WAVE = Problem(
    "wave",
    lambda x: x[:, 0] * torch.cos(1.5 * x[:, 0]) + x[:, 0],
    lambda x, theta: torch.sin(theta[0] * x[:, 0]) + torch.exp(-2 * x[:, 0].abs()),
    [(0, 5)],
    [(0, 3)],
    0.2,
)
PARK = Problem("park", _park, _park_simulator, [(0, 1)] * 4, [(-5, 5)] * 2, 0.1)
TUO_WU = Problem(
    "tuo-wu",
    _tuo_wu,
    lambda x, t: _tuo_wu(x) - (t[0] ** 2 - t[0] + 1).sqrt() * ((t[0] * x[:, 0]).sin() + (t[0] * x[:, 0]).cos()),
    [(0, 2 * math.pi)],
    [(-1, 1)],
    0.3,
)
LINE = Problem(
    "line", lambda x: x[:, 0] * (4 + torch.sin(5 * x[:, 0])), lambda x, t: t[0] * x[:, 0], [(0, 1)], [(2, 5)], 0.02
)
EXACT = Problem(
    "exact",
    lambda x: 5 * torch.exp(-0.7 * x[:, 0]),
    lambda x, theta: theta[1] * torch.exp(-theta[0] * x[:, 0]),
    [(0, 3)],
    [(0, 3), (1, 10)],
    0.3,
)
WIDE = Problem(
    "wide",
    lambda x: _wide_simulator(x, torch.linspace(0.3, 0.9, 10).to(x)) + 0.3 * torch.sin(3 * x[:, 4] * x[:, 5]),
    _wide_simulator,
    [(0, 1)] * 8,
    [(0, 1.5)] * 10,
    0.05,
)

RIPPLE = Problem(
    "ripple",
    lambda x: torch.sin(17 * x[:, 0]) + 0.3 * x[:, 0],
    lambda x, theta: torch.sin(theta[0] * x[:, 0]),
    [(0, 3)],
    [(1, 40)],
    0.1,
)
SATURATION = Problem(
    "saturation",
    lambda x: 3 * x[:, 0] / (0.4 + x[:, 0]) + 0.1 * x[:, 0],
    lambda x, theta: theta[0] * x[:, 0] / (theta[1] + x[:, 0]),
    [(0, 5)],
    [(0, 10), (0.01, 5)],
    0.05,
)
PLANE = Problem(
    "plane",
    lambda x: torch.exp(x[:, 0] * x[:, 1]) + 0.3 * torch.sin(5 * x[:, 0]) + x[:, 1] ** 2,
    lambda x, theta: theta[0] * x[:, 0] + torch.exp(theta[1] * x[:, 1]),
    [(0, 1)] * 2,
    [(-2, 3)] * 2,
    0.05,
)
LOUD = replace(LINE, name="loud", sigma=0.3)

# No prior or threshold was tuned on these three. The first simulator is exact.
GROWTH = Problem(
    "growth",
    lambda x: 12 * torch.sigmoid(0.9 * (x[:, 0] - 5)),
    lambda x, theta: theta[0] * torch.sigmoid(theta[1] * (x[:, 0] - 5)),
    [(0, 10)],
    [(5, 20), (0.1, 3)],
    0.3,
)
DISCHARGE = Problem(
    "discharge",
    lambda x: 4 / (1 + 0.15 * x[:, 0] + 0.04 * x[:, 0] ** 2),
    lambda x, theta: theta[0] * torch.exp(-theta[1] * x[:, 0]),
    [(0, 10)],
    [(1, 10), (0.01, 1)],
    0.04,
)
DRAG = Problem(
    "drag",
    lambda x: (0.4 + x[:, 0]) ** 1.8 * (1 + 0.5 * torch.sin(2 * x[:, 1])),
    lambda x, theta: theta[0] * (0.4 + x[:, 0]) ** 2 + theta[1] * x[:, 1],
    [(0, 1)] * 2,
    [(-5, 5)] * 2,
    0.03,
)

PROBLEMS = {
    problem.name: problem
    for problem in (WAVE, PARK, TUO_WU, LINE, EXACT, WIDE, RIPPLE, SATURATION, PLANE, LOUD, GROWTH, DISCHARGE, DRAG)
}

BENCHMARK = [
    (name, n)
    for name, sizes in {
        "wave": (6, 15, 100),
        "park": (10, 20, 100),
        "tuo-wu": (15, 50),
        "line": (10, 30),
        "exact": (15, 50),
    }.items()
    for n in sizes
]
