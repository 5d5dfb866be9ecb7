"""Calibration problems drawn whole at random: the simulator, the discrepancy, the design and the noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, signal
from scipy.stats import qmc

import torchppk

from .errors import ERRORS


class Shape(NamedTuple):
    """A simulator whose controls lie in the unit cube. The true parameters lie in the middle third of the bounds."""

    simulator: Callable[[Any, Any], Any]
    bounds: list[tuple[float, float]]
    controls: int = 1


def _tanks(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """A quick and a slow reservoir, both fed by the rain in the second control."""
    quick, slow = (signal.lfilter([rate], [1, rate - 1], x[:, 1]) for rate in (theta[2], 0.05))
    return theta[0] * quick + theta[1] * slow


SHAPES = {
    "line": Shape(lambda x, t: t[0] + t[1] * x[:, 0], [(-2, 4), (-2, 7)]),
    "decay": Shape(lambda x, t: t[0] * torch.exp(-t[1] * x[:, 0]), [(0, 6), (0, 9)]),
    "saturation": Shape(lambda x, t: t[0] * x[:, 0] / (t[1] + x[:, 0]), [(0, 6), (0.005, 0.6)]),
    "logistic": Shape(lambda x, t: t[0] * torch.sigmoid(t[1] * (x[:, 0] - t[2])), [(0, 6), (1, 30), (0, 1)]),
    "peak": Shape(lambda x, t: t[0] * torch.exp(-(((x[:, 0] - t[1]) / t[2]) ** 2)), [(0, 6), (0, 1), (0.02, 0.4)]),
    "ringing": Shape(
        lambda x, t: t[0] * torch.exp(-t[1] * x[:, 0]) * (t[2] * x[:, 0]).cos(), [(0, 6), (0, 6), (5, 26)]
    ),
    "surface": Shape(lambda x, t: t[0] * x[:, 0] + torch.exp(t[1] * x[:, 1]), [(-2, 7), (-0.5, 2.5)], controls=2),
    "tanks": Shape(_tanks, [(0, 1.5), (0, 1.5), (0.1, 0.95)], controls=2),
}
"""``tanks`` remembers its past, and is judged at the measured rows."""

CYCLES = {"smooth": (0.3, 1.5), "middling": (2, 5), "fine": (6, 24)}
"""How many cycles a discrepancy has across the domain."""
SIZES = {"0.3 to 3": (0.3, 3), "3 to 10": (3, 10), "10 to 30": (10, 30)}
"""The discrepancy's root mean square over that of the noise."""
DESIGNS = ("grid", "hypercube", "uniform", "replicated")
COUNTS = (15, 30, 60, 150, 400)
NOISES = {"even": 0.5, "serial": 0.17, "proportional": 0.17, "counts": 0.08, "both": 0.08}
"""The forms of noise, with the chance of each."""

_EXACT = 0.15  # the chance that there is no discrepancy
_DECLARED = 0.3  # the chance that the user declares the form of the noise
_NOISE = (0.003, 0.06)  # its root mean square, as a share of the simulator's standard deviation
_WORST_MISFIT = 0.3  # the same for the discrepancy, beyond which nobody would use the simulator
_WINDOW = (0.04, 0.12)  # the width of a local discrepancy, as a share of the domain
_WAVES = 4  # in one discrepancy
_REPLICATES = 3
_STARTS = 16


def _log_uniform(ends: tuple[float, float], rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(*np.log(ends)))


class Waves(NamedTuple):
    """Plane waves of like frequencies, under a Gaussian window along the first control. A discrepancy is their sum."""

    wavenumbers: np.ndarray
    """(controls, waves)."""
    centre: float
    width: float

    @classmethod
    def draw(cls, cycles: tuple[float, float], is_local: bool, controls: int, rng: np.random.Generator) -> Waves:
        directions = rng.standard_normal((controls, _WAVES))
        frequencies = _log_uniform(cycles, rng) * rng.uniform(0.7, 1.3, _WAVES)
        wavenumbers = 2 * math.pi * frequencies * directions / np.linalg.norm(directions, axis=0)
        return cls(wavenumbers, rng.uniform(0.05, 0.95), rng.uniform(*_WINDOW) if is_local else math.inf)

    def at(self, x: np.ndarray) -> np.ndarray:
        """(n, 2 waves): the cosine and the sine of each."""
        angles = x[:, : len(self.wavenumbers)] @ self.wavenumbers
        window = np.exp(-0.5 * ((x[:, :1] - self.centre) / self.width) ** 2)
        return window * np.hstack([np.cos(angles), np.sin(angles)])


def _draw_design(design: str, n: int, controls: int, rng: np.random.Generator) -> np.ndarray:
    """About n rows. Replicates come as one whole series after another."""
    if design == "replicated":
        return np.tile(_draw_design("hypercube", n // _REPLICATES, controls, rng), (_REPLICATES, 1))
    if design == "grid":
        side = round(n ** (1 / controls))
        axes = np.meshgrid(*[(np.arange(side) + 0.5) / side] * controls)
        return np.stack([axis.ravel() for axis in axes], 1)
    x = qmc.LatinHypercube(controls, rng=rng).random(n) if design == "hypercube" else rng.random((n, controls))
    return x[x[:, 0].argsort()]


def _draw_rain(n: int, rng: np.random.Generator) -> np.ndarray:
    """Even steps of time, and the rain in each. The first step is wet, so that every row has some flow."""
    is_wet = (rng.random(n) < 0.4) | (np.arange(n) == 0)
    return np.c_[(np.arange(n) + 0.5) / n, is_wet * (0.5 + rng.gamma(0.6, 6, n))]


def _noise_covariance(noise: str, x: np.ndarray, reality: np.ndarray) -> np.ndarray:
    """With a mean variance of about 1. Serial errors run along the first control, within each series.

    A new series starts with each repeat, and with each line of a grid.
    """
    series = (np.diff(x[:, 0], prepend=-np.inf) < 0).cumsum()
    end_to_end = x[:, 0] + series  # the correlation is set at the mean gap, which this keeps
    return ERRORS[noise].covariance(end_to_end, reality) * np.equal.outer(series, series)


@dataclass(frozen=True)
class RandomProblem:
    """One problem with its measurements. ``kind`` says what was drawn, as a label for each trait."""

    kind: dict[str, Any]
    shape: Shape
    x: np.ndarray
    y: np.ndarray
    theta: np.ndarray
    """θ*."""
    least_squares_error: np.ndarray
    """(q,): the root mean square error of least squares on this design, over the noise and over like discrepancies."""
    options: dict[str, Any]
    """Further arguments of ``calibrate``."""

    def calibrate(self, **options: Any) -> torchppk.Fit:
        options = {**self.options, "progress": False, **options}
        return torchppk.calibrate(self.shape.simulator, self.x, self.y, self.shape.bounds, **options)

    def least_squares(self) -> np.ndarray:
        """SciPy's estimate: the best from θ* itself and from starts all over the bounds."""
        low, high = np.transpose(self.shape.bounds)
        starts = [self.theta, *qmc.scale(qmc.Sobol(len(low), rng=0).random(_STARTS), low, high)]
        return min((_best_fit(self.shape, self.x, self.y, start) for start in starts), key=lambda fit: fit.cost).x


def _simulate(shape: Shape, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    if shape.simulator is _tanks:
        return _tanks(x, theta)
    return shape.simulator(torch.from_numpy(x), torch.from_numpy(theta)).numpy()


def _best_fit(shape: Shape, x: np.ndarray, y: np.ndarray, start: np.ndarray) -> optimize.OptimizeResult:
    low, high = np.array(shape.bounds, dtype=float).T
    return optimize.least_squares(
        lambda theta: _simulate(shape, x, theta) - y, start, "3-point", (low, high), ftol=1e-14, xtol=1e-12, gtol=1e-14
    )


def _gains(shape: Shape, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(q, n): how the least-squares estimate near ``theta`` moves with each measurement."""
    return np.linalg.pinv(optimize.approx_fprime(theta, lambda moved: _simulate(shape, x, moved)))


def _draw_kind(rng: np.random.Generator) -> dict[str, Any]:
    is_exact = rng.random() < _EXACT
    kind = {
        "simulator": str(rng.choice(list(SHAPES))),
        "discrepancy": "none" if is_exact else f"{rng.choice(list(CYCLES))}, {rng.choice(['even', 'local'])}",
        "size": "none" if is_exact else str(rng.choice(list(SIZES))),
        "design": str(rng.choice(DESIGNS)),
        "n": int(rng.choice(COUNTS)),
        "noise": str(rng.choice(list(NOISES), p=list(NOISES.values()))),
        "declared": "yes" if rng.random() < _DECLARED else "no",
    }
    return kind | {"design": "series"} if kind["simulator"] == "tanks" else kind


def draw_problem(seed: int) -> RandomProblem:
    rng = np.random.default_rng([seed, 17])
    kind = _draw_kind(rng)
    shape, is_series = SHAPES[kind["simulator"]], kind["design"] == "series"
    low, high = np.array(shape.bounds, dtype=float).T
    true_parameters = low + (high - low) * rng.uniform(1 / 3, 2 / 3, len(low))

    # The nodes are a grid that is fine beside any discrepancy, or the series itself.
    x = _draw_rain(kind["n"], rng) if is_series else _draw_design(kind["design"], kind["n"], shape.controls, rng)
    nodes = x if is_series else _draw_design("grid", 4000 if shape.controls == 1 else 300**2, shape.controls, rng)
    on_nodes = _simulate(shape, nodes, true_parameters)
    reality = _simulate(shape, x, true_parameters)
    sd = _log_uniform(_NOISE, rng) * on_nodes.std()

    # Each column of the two bases is a discrepancy, and the real one is their sum with random heights.
    basis, basis_on_nodes = np.zeros((len(x), 1)), np.zeros((len(nodes), 1))
    if kind["size"] != "none":
        scale, extent = kind["discrepancy"].split(", ")
        size = _log_uniform(SIZES[kind["size"]], rng)
        sd = min(sd, _WORST_MISFIT * on_nodes.std() / size)
        waves = Waves.draw(CYCLES[scale], extent == "local", 1 if is_series else shape.controls, rng)
        basis, basis_on_nodes, heights = waves.at(x), waves.at(nodes), rng.standard_normal(2 * _WAVES)
        stretch = size * sd / np.sqrt(np.mean((basis_on_nodes @ heights) ** 2))
        basis, basis_on_nodes = stretch * basis, stretch * basis_on_nodes
        reality, on_nodes = reality + basis @ heights, on_nodes + basis_on_nodes @ heights

    errors = ERRORS[kind["noise"]]
    covariance = sd**2 * _noise_covariance(kind["noise"], x, reality)
    options = {
        "domain": "measured" if is_series else [(0, 1)] * shape.controls,
        "noise": errors.declared(covariance) if kind["declared"] == "yes" else None,
        "seed": seed,
    }
    theta = _best_fit(shape, nodes, on_nodes, true_parameters).x
    gains = _gains(shape, x, theta)
    biases = gains @ basis - _gains(shape, nodes, theta) @ basis_on_nodes
    expected_error = np.sqrt(np.diag(biases @ biases.T + gains @ covariance @ gains.T))
    return RandomProblem(kind, shape, x, reality + errors.draw(covariance, rng), theta, expected_error, options)
