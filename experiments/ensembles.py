"""Ensembles as a cluster leaves them: with failed outputs, and with a file on its own steps for each run."""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchppk

from .harness import RSS_PER_GB, Study, options, relative_width, rms

TIMES = np.linspace(0, 2, 21)
FAILURES = ("none", "30% at random", "half stop early")
_RUNS = 30
_NOISE = 0.001  # so small that the emulator's error decides the interval
_FILE_NOISE = 0.01


def ringing(theta: np.ndarray, t: np.ndarray) -> np.ndarray:
    """A damped oscillation (runs, steps), whose damping, frequency and phase are the columns of ``theta``."""
    damping, frequency, phase = theta.T[..., None]
    return np.exp(-damping * t) * np.cos((1 + 2 * frequency) * t + phase)


def with_failures(failures: str, seed: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    design, truth = rng.random((_RUNS, 3)), rng.uniform(0.2, 0.8, (1, 3))
    measured, y = ringing(truth, TIMES)[0] + _NOISE * rng.standard_normal(len(TIMES)), ringing(design, TIMES)
    if failures == "30% at random":
        y[rng.random(y.shape) < 0.3] = np.nan
    elif failures == "half stop early":
        y[rng.uniform(0, 2 * TIMES[-1], (_RUNS, 1)) < TIMES] = np.nan
    emulator = torchppk.GPEmulator.fit(None, design, y, along={"t": TIMES})
    fit = torchppk.calibrate(emulator, {"t": TIMES}, measured, [(0, 1)] * 3, seed=seed, progress=False)
    rows = zip(fit.theta.tolist(), fit.interval().tolist(), truth[0], strict=True)
    shared = {"failures": failures, "warns": bool(fit.warnings)}
    return [
        {**shared, "error": estimate - true, "covers": low <= true <= high, "width": high - low}
        for estimate, (low, high), true in rows
    ]


def summarise(rows: pd.DataFrame) -> pd.Series:
    """The parameters are pooled."""
    shares = rows[["covers", "warns"]].mean()
    return pd.Series({"RMSE": rms(rows["error"]), **shares, "width": relative_width(rows)})


def from_files(runs: int, steps: int) -> dict[str, Any]:
    """Time the one command that reads a file for each run, emulates and calibrates."""
    rng = np.random.default_rng(0)
    design, truth = rng.random((runs, 3)), np.array([[0.6, 0.4, 0.5]])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "out").mkdir()
        for run, theta in enumerate(design, 1):
            t = np.r_[0, np.sort(rng.uniform(0, TIMES[-1], steps - 2)), TIMES[-1]]
            curve = pd.DataFrame({"t": t, "y": ringing(theta[None], t)[0]})
            curve.to_csv(folder / f"out/run{run}.csv", index=False, float_format="%.8g")
        pd.DataFrame(design, columns=["damping", "frequency", "phase"]).to_csv(folder / "design.csv", index=False)
        measured = ringing(truth, TIMES)[0] + _FILE_NOISE * rng.standard_normal(len(TIMES))
        pd.DataFrame({"t": TIMES, "y": measured}).to_csv(folder / "field.csv", index=False)
        words = f"calibrate {folder}/field.csv --response y --runs {folder}/design.csv --outputs {folder}/out"
        start = time.perf_counter()
        command = [sys.executable, "-m", "torchppk", *words.split(), "--along", "t", "--json"]
        result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / RSS_PER_GB
    covers = all(low <= true <= high for (low, high), true in zip(result["interval"].values(), truth[0], strict=True))
    return {"runs": runs, "steps": steps, "seconds": seconds, "peak, GB": peak, "covers": covers}


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--tables", nargs="+", choices=["files", "failures"], default=["files", "failures"])
    arguments = parser.parse_args(argv)
    study = Study("ensembles", arguments)
    if "files" in arguments.tables:
        study.table("files", pd.DataFrame([from_files(*((12, 50) if study.quick else (1000, 3000)))]))
    if "failures" in arguments.tables:
        kinds, seeds = (FAILURES[1:2], range(1)) if study.quick else (FAILURES, range(150))
        results = study.collect(with_failures, [(kind, seed) for kind in kinds for seed in seeds])
        study.table("failures", results.groupby("failures", sort=False).apply(summarise))


if __name__ == "__main__":
    main()
