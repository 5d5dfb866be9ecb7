"""The search, from bounds alone, beside a SciPy multistart. Run it while the machine is otherwise idle."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.stats import qmc

import torchppk

from .harness import Study, options
from .regressions import NIST, Regression, nist, thirty_parameters


def multistart(problem: Regression, seed: int) -> np.ndarray:
    """Scan 256 points, take 40 steps from each of the best 12, and polish the best 2."""
    low, high = np.array([entry[:2] for entry in problem.bounds], dtype=float).T
    unit = qmc.Sobol(len(low), rng=seed).random(256)
    points = qmc.scale(unit, low, high)
    wide = (low >= 0) & (high > 30 * low)
    least = np.where(low > 0, low, 1e-7 * high)[wide]
    points[128:, wide] = least * (high[wide] / least) ** unit[128:, wide]

    def residuals(theta: np.ndarray) -> np.ndarray:
        return np.nan_to_num(problem.residuals(theta), nan=1e100).clip(-1e100, 1e100)

    def descend(start: np.ndarray, **stop: Any) -> Any:
        return optimize.least_squares(residuals, start, bounds=(low, high), x_scale="jac", **stop)

    starts = sorted(points, key=lambda point: np.square(residuals(point)).sum())[:12]
    explored = sorted((descend(start, max_nfev=40) for start in starts), key=lambda fit: fit.cost)
    return min((descend(fit.x, ftol=1e-13, xtol=1e-13) for fit in explored[:2]), key=lambda fit: fit.cost).x


def _calibrate(problem: Regression, seed: int, method: str, interval: bool) -> np.ndarray:
    arguments = problem.simulator, problem.x, problem.y, problem.bounds
    fit = torchppk.calibrate(*arguments, method=method, seed=seed, progress=False, **problem.options)
    if interval:
        fit.interval()
    return fit.theta.numpy()


def measure(problem: Regression, seed: int, interval: bool) -> dict[str, Any]:
    """Seconds, calls and the sum of squares over the best, for SciPy, least squares and PPK."""
    calls = [0]

    def counted(x: Any, theta: Any) -> Any:
        calls[0] += 1
        return problem.simulator(x, theta)

    watched = replace(problem, simulator=counted)
    solvers = {
        "SciPy": lambda: multistart(watched, seed),
        "ls": lambda: _calibrate(watched, seed, "ls", False),
        "ppk": lambda: _calibrate(watched, seed, "ppk", interval),
    }
    row: dict[str, Any] = {"problem": problem.name}
    for name, solver in solvers.items():
        calls[0], start = 0, time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theta = solver()
        row |= {f"{name} s": time.process_time() - start, f"{name} calls": calls[0]}
        row[f"{name} excess"] = problem.excess(theta)
    return row


def summarise(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Over the seeds: mean seconds, the most calls and the worst excess."""
    groups = pd.DataFrame(rows).groupby("problem", sort=False)
    table = groups.max()
    seconds = [column for column in table if column.endswith(" s")]
    table[seconds] = groups[seconds].mean()
    table["ppk / SciPy"] = table["ppk s"] / table["SciPy s"]
    excess = [column for column in table if column.endswith("excess")]
    table[excess] = table[excess].map("{:.7g}".format)
    return table


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("data", type=Path, help="the folder with nist/ and pinene.csv")
    parser.add_argument("--seeds", type=int, default=2)
    parsed = parser.parse_args(arguments)
    study, seeds = Study("search", parsed), range(1 if parsed.quick else parsed.seeds)
    measure(nist(parsed.data, "Misra1a"), 0, True)  # so that nothing is timed on first use

    names = ["Misra1a"] if study.quick else list(NIST)
    rows = [measure(nist(parsed.data, name), seed, False) for name in names for seed in seeds]
    table = summarise(rows)
    study.table("nist", table.drop(columns=["ls calls", "ppk calls"]))
    print(f"\nPPK takes {table['ppk s'].sum() / table['SciPy s'].sum():.2f} times as long as SciPy overall.")
    if not study.quick:
        study.table("with-interval", summarise([measure(thirty_parameters(seed), seed, True) for seed in seeds]))


if __name__ == "__main__":
    main()
