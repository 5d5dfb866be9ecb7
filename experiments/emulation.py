"""The default emulator beside RobustGaSP's model (``warp=False``), on simulators on which nothing was tuned.

Each replication draws random runs and a θ* anywhere in the inner nine tenths of the bounds. The simulator is exact, and
is measured with so little noise that the emulator's error matters to the interval.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchppk
from torchppk import GPEmulator

from .harness import Study, options, relative_width, rms

_MEASURED = np.linspace(0.02, 0.98, 30)
_GRID = np.linspace(0, 1, 51)
_NOISE = 0.01  # of the standard deviation of the outputs over the whole box
_NEW_RUNS = 1000
_INNER = 0.9


class Case(NamedTuple):
    """A simulator of one control t in [0, 1]. A run gives one number, or else the whole curve."""

    kind: str
    simulator: Callable[..., np.ndarray]
    bounds: list[tuple[float, float]]
    runs: int
    whole_curves: bool = False


def _resonance(t: np.ndarray, natural: np.ndarray, damping: np.ndarray) -> np.ndarray:
    return 1 / np.hypot(1 - (t / natural) ** 2, 2 * damping * t / natural)


def _step_response(t: np.ndarray, frequency: np.ndarray, damping: np.ndarray) -> np.ndarray:
    root = np.sqrt(1 - damping**2)
    return 1 - np.exp(-damping * frequency * t) * np.sin(root * frequency * t + np.arccos(damping)) / root


def _beam(t: np.ndarray, stiffness: np.ndarray, spring: np.ndarray, shear: np.ndarray) -> np.ndarray:
    return t**2 * (3 - t) / (2 * stiffness) + t / spring + shear * t * (2 - t)


def _hardening(t: np.ndarray, modulus: np.ndarray, strength: np.ndarray) -> np.ndarray:
    return np.minimum(modulus * t, strength + 0.15 * (modulus * t - strength))


CASES = {
    "diode": Case("steep", lambda t, size, rate: size * np.expm1(rate * t), [(0.5, 2), (1, 4)], 40),
    "dose": Case("steep", lambda t, half, n: t**n / (half**n + t**n), [(0.1, 0.6), (1, 3)], 50),
    "well": Case("steep", lambda t, flow, radius: -flow * np.log(radius + t), [(1, 3), (0.03, 0.5)], 40),
    "resonance": Case("steep", _resonance, [(0.5, 1), (0.12, 0.5)], 25, True),
    "beam": Case("flat", _beam, [(1, 2), (2, 5), (0.1, 0.5)], 30),
    "fin": Case("flat", lambda t, base, m: base * np.cosh(m * (1 - t)) / np.cosh(m), [(1, 2), (0.5, 2)], 25),
    "step response": Case("oscillating", _step_response, [(6, 14), (0.1, 0.5)], 80),
    "beats": Case("oscillating", lambda t, a, b: np.sin(a * t) * np.cos(b * t), [(8, 14), (1, 4)], 20, True),
    "hardening": Case("kinked", _hardening, [(1.5, 3), (0.5, 1.1)], 50),
    "friction": Case("kinked", lambda t, hold, mass: np.maximum(t - hold, 0) / mass, [(0.1, 0.6), (1, 2)], 25, True),
}


def _emulate(case: Case, t: np.ndarray, theta: np.ndarray, warp: bool | None) -> tuple[GPEmulator, float]:
    start = time.process_time()
    if case.whole_curves:
        emulator = GPEmulator.fit(None, theta, case.simulator(_GRID, *theta.T[..., None]), along=_GRID, warp=warp)
    else:
        emulator = GPEmulator.fit(t, theta, case.simulator(t, *theta.T), warp=warp)
    return emulator, time.process_time() - start


def replicate(name: str, seed: int) -> list[dict[str, Any]]:
    case, rng = CASES[name], np.random.default_rng([seed, 20])
    low, high = np.array(case.bounds).T
    t, theta = rng.random(case.runs), rng.uniform(low, high, (case.runs, len(low)))
    new_t, new_theta = rng.random(_NEW_RUNS), rng.uniform(low, high, (_NEW_RUNS, len(low)))
    outputs = case.simulator(new_t, *new_theta.T)
    (plain, plain_seconds), (emulator, seconds) = (_emulate(case, t, theta, warp) for warp in (False, None))
    (plain_mean, _), (mean, variance) = (each.predict(new_t, new_theta) for each in (plain, emulator))
    shared = {
        "simulator": name,
        "warped": emulator.warp is not None,
        "log ratio": np.log(rms(mean.numpy() - outputs) / rms(plain_mean.numpy() - outputs)),
        "band covers": np.mean(np.abs(mean.numpy() - outputs) < 1.96 * variance.sqrt().numpy()),
        "seconds": seconds,
        "plain seconds": plain_seconds,
    }
    truth = low + (high - low) * (0.5 + _INNER * (rng.random(len(low)) - 0.5))
    y = case.simulator(_MEASURED, *truth) + _NOISE * outputs.std() * rng.standard_normal(len(_MEASURED))
    fit = torchppk.calibrate(emulator, _MEASURED, y, case.bounds, seed=seed, progress=False)
    entries = enumerate(zip(truth, fit.theta.tolist(), fit.interval().tolist(), strict=True))
    return [
        {**shared, "entry": i, "error": estimate - true, "covers": least <= true <= most, "width": most - least}
        for i, (true, estimate, (least, most)) in entries
    ]


def summarise(rows: pd.DataFrame) -> pd.Series:
    """The ratio of RMSEs is a geometric mean. Coverage and width are those of the worst parameter."""
    case, entries = CASES[rows.name], rows.groupby("entry")
    summary = {
        "kind": case.kind,
        "runs": f"{case.runs} {'curves' if case.whole_curves else 'numbers'}",
        "warped": rows["warped"].mean(),
        "RMSE ratio": np.exp(rows["log ratio"].mean()),
        "time ratio": rows["seconds"].sum() / rows["plain seconds"].sum(),
        "band covers": rows["band covers"].mean(),
        "θ covers": entries["covers"].mean().min(),
        "width": entries[["width", "error"]].apply(relative_width).max(),
    }
    return pd.Series(summary)


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--replications", type=int, default=150)
    parser.add_argument("--simulators", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args(argv)
    study = Study("emulation", arguments)
    names, seeds = (["fin"], range(1)) if study.quick else (arguments.simulators, range(arguments.replications))
    results = study.collect(replicate, [(name, seed) for name in names for seed in seeds])
    table = results.groupby("simulator", sort=False).apply(summarise)
    study.table("simulators", table)
    overall = np.exp(results.groupby("simulator")["log ratio"].mean().mean())
    print(f"\nThe geometric mean of the RMSE ratios is {overall:.2f}.")


if __name__ == "__main__":
    main()
