"""Emulators of curves, fields and vectors: accuracy beside RobustGaSP's ppgasp, time and memory."""

from __future__ import annotations

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchppk
from torchppk import GPEmulator
from torchppk_emulators.run_tables import MAX_OUTPUTS, MAX_RUNS

from .harness import Study, alone, options
from .problems import borehole

PPGASP = {"ball drop": 0.00114, "Al 5083": 8.23}
"""The RMSE of RobustGaSP 0.6.8 on the same held-out runs, with or without a nugget, whichever is better."""
PARTS = ("accuracy", "field", "limits")


def _score(emulator: GPEmulator, x: Any, theta: Any, outputs: np.ndarray) -> tuple[float, float]:
    """The RMSE on further runs, and how often the 95% interval for a run holds its output."""
    predicted = emulator.likelihood(emulator.posterior(x, theta))
    errors = predicted.mean.numpy() - outputs
    return float(np.sqrt(np.mean(errors**2))), float(np.mean(np.abs(errors) < 1.96 * predicted.stddev.numpy()))


class BallDrop:
    """SEPIA's times to fall from 101 heights. Every fifth run is held out."""

    def __init__(self, data: Path) -> None:
        folder = data / "balldrop"
        self.design = pd.DataFrame(np.loadtxt(folder / "desNative80x4Cg.txt"), columns=["R", "rho", "C", "G"])
        self.heights, self.times = np.loadtxt(folder / "simHeights101x1"), np.loadtxt(folder / "sims101x80Cg.txt").T
        self.held_out = np.arange(len(self.design)) % 5 == 3

    def fit(self, rows: np.ndarray) -> GPEmulator:
        runs = self.design[rows]
        return GPEmulator.fit(runs[["R", "rho"]], runs[["C", "G"]], self.times[rows], along={"h": self.heights})

    def score(self, emulator: GPEmulator) -> tuple[float, float]:
        """Without the height 0, where every run takes no time."""
        table = self.design[self.held_out].merge(pd.DataFrame({"h": self.heights[1:]}), how="cross")
        return _score(emulator, table, table, self.times[self.held_out, 1:].ravel())


class Aluminium:
    """SEPIA's twelve features of three plate impacts on Al 5083. The last 200 runs are held out."""

    def __init__(self, data: Path) -> None:
        folder = data / "al5083"
        self.design = pd.read_csv(folder / "Al.trial5.design.txt", sep=" ")
        shots = [pd.read_csv(folder / f"features_cdf{shot}S.csv").iloc[:, 3::2] for shot in (104, 105, 106)]
        self.features = 1e4 * np.hstack(shots)
        self.held_out = np.arange(len(self.design)) >= 800

    def fit(self, rows: np.ndarray) -> GPEmulator:
        return GPEmulator.fit(None, self.design[rows], self.features[rows])

    def score(self, emulator: GPEmulator) -> tuple[float, float]:
        return _score(emulator, None, self.design[self.held_out], self.features[self.held_out])


def accuracy(name: str, runs: BallDrop | Aluminium) -> dict[str, Any]:
    emulator = runs.fit(~runs.held_out)
    rmse, covers = runs.score(emulator)
    start = time.perf_counter()
    runs.fit(np.ones_like(runs.held_out))
    seconds = time.perf_counter() - start
    row = {"set": name, "form": emulator.form, "RMSE": rmse, "ppgasp": PPGASP[name], "covers": covers}
    return {**row, "seconds to fit all runs": seconds}


def plume(points: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(runs, points): a source of some strength, width and position, on the unit square."""
    strength, width, east, north = theta.T[..., None]
    return strength * np.exp(-((points[:, 0] - east) ** 2 + (points[:, 1] - north) ** 2) / (2 * width**2))


PLUME_BOUNDS = np.array([[0.5, 0.15, 0.3, 0.3], [2.0, 0.4, 0.7, 0.7]])
PLUME_TRUTH = np.array([1.3, 0.25, 0.45, 0.55])


def field(runs: int, size: int, calibrated: bool) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    points, theta = rng.random((size, 2)), rng.uniform(PLUME_BOUNDS[0], PLUME_BOUNDS[1], (runs, 4))
    outputs, sensors = plume(points, theta), rng.random((100, 2))
    truth = plume(sensors, PLUME_TRUTH[None])[0]
    start = time.perf_counter()
    emulator = GPEmulator.fit(None, theta, outputs, along=points)
    row = {"work": f"{runs:,} runs on {size:,} scattered points", "fit, s": time.perf_counter() - start}
    row["RMSE"] = float(np.sqrt(np.mean((emulator(sensors, PLUME_TRUTH).numpy() - truth) ** 2)))
    if calibrated:
        fit = torchppk.calibrate(emulator, sensors, truth + 0.02 * rng.normal(size=len(truth)), progress=False)
        held = [low <= true <= high for true, (low, high) in zip(PLUME_TRUTH, fit.interval().tolist(), strict=True)]
        row["with θ and interval, s"] = time.perf_counter() - start
        row["parameters held"] = f"{sum(held)} of 4"
    return row


def one_number(runs: int) -> dict[str, Any]:
    inputs, new = torch.from_numpy(np.random.default_rng(0).random((runs + 500, 8))).split([runs, 500])
    start = time.perf_counter()
    emulator = GPEmulator.fit(inputs[:, :4], inputs[:, 4:], borehole(inputs))
    seconds = time.perf_counter() - start
    errors = emulator.predict(new[:, :4], new[:, 4:]).mean - borehole(new)
    return {"work": f"{runs:,} borehole runs", "fit, s": seconds, "RMSE": float(errors.square().mean().sqrt())}


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, help="holds balldrop/ and al5083/; without it they are skipped")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args(argv)
    study = Study("curves", arguments)
    if study.quick:
        study.table("field", pd.DataFrame([field(12, 100, calibrated=False), one_number(20)]))
        return
    if "accuracy" in arguments.parts and arguments.data:
        rows = [accuracy("ball drop", BallDrop(arguments.data)), accuracy("Al 5083", Aluminium(arguments.data))]
        study.table("accuracy", pd.DataFrame(rows))
    if "field" in arguments.parts:
        study.table("field", pd.DataFrame([alone(field, 200, size, True) for size in (10_000, 40_000)]))
    if "limits" in arguments.parts:
        rows = [alone(field, 200, MAX_OUTPUTS // 200, False), alone(one_number, MAX_RUNS)]
        study.table("limits", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
