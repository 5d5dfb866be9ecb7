"""Curve fits whose least-squares answer is known: NIST's reference sets, α-pinene, and two made-up problems."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import integrate, linalg
from torch import Tensor


@dataclass(frozen=True)
class Regression:
    name: str
    simulator: Callable[[Any, Any], Any]
    x: np.ndarray
    y: np.ndarray
    bounds: list[Any]
    best: np.ndarray
    """The certified answer, or for made-up data the truth."""
    in_torch: bool = True
    starts: list[np.ndarray] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    def residuals(self, theta: Any) -> np.ndarray:
        arguments = self.x, np.asarray(theta, dtype=float)
        output = self.simulator(*map(torch.from_numpy, arguments)) if self.in_torch else self.simulator(*arguments)
        return np.ma.compressed(np.asarray(output) - self.y)

    def excess(self, theta: Any) -> float:
        """The sum of squares at ``theta``, over that at :attr:`best`."""
        return float(np.square(self.residuals(theta)).sum() / np.square(self.residuals(self.best)).sum())


def _rational(t: Tensor, b: Tensor) -> Tensor:
    degree = len(b) // 2
    powers = t[:, None] ** torch.arange(1, degree + 1)
    return (b[0] + powers @ b[1 : degree + 1]) / (1 + powers @ b[degree + 1 :])


def _cycles(t: Tensor, b: Tensor) -> Tensor:
    angles = 2 * torch.pi * t[:, None] / torch.stack([0 * b[0] + 12, b[3], b[6]])
    return b[0] + angles.cos() @ b[1::3] + angles.sin() @ b[2::3]


def _two_peaks(t: Tensor, b: Tensor) -> Tensor:
    return b[0] * torch.exp(-b[1] * t) + torch.exp(-((t[:, None] - b[3::3]) / b[4::3]).square()) @ b[2::3]


def _saturating(t: Tensor, b: Tensor) -> Tensor:
    return -b[0] * torch.expm1(-b[1] * t)


NIST: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Bennett5": lambda t, b: b[0] / (b[1] + t).pow(1 / b[2]),
    "BoxBOD": _saturating,
    "Chwirut1": lambda t, b: (-b[0] * t).exp() / (b[1] + b[2] * t),
    "DanWood": lambda t, b: b[0] * t.pow(b[1]),
    "ENSO": _cycles,
    "Eckerle4": lambda t, b: (-((t - b[2]) / b[1]).square() / 2).exp() * b[0] / b[1],
    "Gauss1": _two_peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos2": lambda t, b: (-t[:, None] * b[1::2]).exp() @ b[0::2],
    "MGH10": lambda t, b: b[0] * (b[1] / (t + b[2])).exp(),
    "Misra1a": _saturating,
    "Rat43": lambda t, b: b[0] * (1 + (b[1] - b[2] * t).exp()).pow(-1 / b[3]),
}


def nist(data: Path, name: str) -> Regression:
    """The bounds hold both of NIST's starts and the answer, and reach half as far again."""
    text = (data / "nist" / f"{name}.dat").read_text()
    values = np.array(re.findall(r"^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+\S+\s*$", text, re.MULTILINE), dtype=float)
    table = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
    low, high = values.min(1), values.max(1)
    bounds = list(zip((low - abs(low) / 2).tolist(), (high + abs(high) / 2).tolist(), strict=True))
    model, (far, near, certified) = NIST[name], values.T
    x, y = table[:, 1:].copy(), table[:, 0].copy()
    return Regression(name, lambda x, b: model(x[:, 0], b), x, y, bounds, certified.copy(), starts=[far, near])


def isomerisation(x: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Five first-order reactions among five species, from 100% α-pinene."""
    rates = np.zeros((5, 5))
    for rate, (source, product) in zip(np.asarray(k), [(0, 1), (0, 2), (2, 3), (2, 4), (4, 2)], strict=True):
        rates[product, source] += rate
        rates[source, source] -= rate
    return 100 * linalg.expm(np.asarray(x)[:, :, None] * rates)[:, :, 0]


def pinene(data: Path, bounds: tuple[Any, ...] = (0, 1)) -> Regression:
    table = pd.read_csv(data / "pinene.csv").to_numpy(dtype=float)
    best = np.array([5.926e-5, 2.963e-5, 2.047e-5, 2.745e-4, 3.998e-5])  # Box and others (1973)
    options = {"scales": [1] * 5}
    return Regression("α-pinene", isomerisation, table[:, :1], table[:, 1:], [bounds] * 5, best, False, options=options)


def _predators(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    birth, predation, death, feeding, *start = np.asarray(theta)

    def change(state: np.ndarray, _: float) -> list[float]:
        return [state[0] * (birth - predation * state[1]), state[1] * (feeding * state[0] - death)]

    return integrate.odeint(change, start, np.append(0, np.asarray(x)[:, 0]), rtol=1e-7, atol=1e-7)[1:]


def predators(seed: int) -> Regression:
    """Lotka and Volterra's equations with their initial values: six parameters, and many false cycles."""
    x, truth = np.linspace(0, 20, 21)[:, None], np.array([0.55, 0.028, 0.8, 0.024, 33, 6])
    y = _predators(x, truth) + 3 * np.random.default_rng(seed).standard_normal((len(x), 2))
    bounds = [(0.05, 2), (0.001, 0.2), (0.05, 2), (0.001, 0.2), (1, 100), (1, 50)]
    return Regression("predators", _predators, x, y, bounds, truth, False)


def _ridges(x: Tensor, theta: Tensor) -> Tensor:
    heights, centres, slopes = theta.view(3, 10)
    return torch.tanh(slopes * (torch.cat([x, x * x.roll(1, 1)], 1) - centres)) @ heights


def thirty_parameters(seed: int) -> Regression:
    """500 points in five controls, with a discrepancy."""
    rng = np.random.default_rng(seed)
    x, truth = rng.random((500, 5)), np.concatenate([rng.uniform(*ends, 10) for ends in [(1, 2), (0.3, 0.6), (3, 6)]])
    discrepancy = 0.1 * np.sin(6 * x[:, 0] * x[:, 2])
    y = _ridges(torch.from_numpy(x), torch.from_numpy(truth)).numpy() + discrepancy + 0.05 * rng.standard_normal(500)
    return Regression("30 parameters", _ridges, x, y, [(0, 4)] * 10 + [(0, 1)] * 10 + [(0.5, 10)] * 10, truth)
