"""θ̂ and its interval beside least squares on the same data, on problems that are drawn whole at random.

This study judges any change to the defaults. Tune on seeds from 100,000 (``--first 100000``), and report others.
Each error is divided by the error that least squares is expected to have on its problem, so that all problems count
alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .harness import Study, options, rms
from .random_problems import draw_problem

TRAITS = ["discrepancy", "size", "simulator", "design", "n", "noise", "declared"]

# Least squares is seldom so many of its expected errors off, except in another basin. The unit then grows with its
# error, since one such problem would otherwise decide the whole table.
_ASTRAY = 3
_MANY = 60  # measurements, from which the interval is meant to cover in every kind of problem


def solve(seed: int) -> list[dict[str, Any]]:
    """A record for each parameter of one problem."""
    problem = draw_problem(seed)
    fit, of_least_squares = problem.calibrate(), problem.least_squares() - problem.theta
    unit = np.maximum(problem.least_squares_error, np.abs(of_least_squares) / _ASTRAY)
    low, high = fit.interval().numpy().T
    columns = {
        "error": (fit.theta.numpy() - problem.theta) / unit,
        "least squares": of_least_squares / unit,
        "covers": (low <= problem.theta) & (problem.theta <= high),
        "width": (high - low) / unit,
    }
    shared = {"seed": seed, **problem.kind, "warns": bool(fit.warnings)}
    return [shared | {name: values[i] for name, values in columns.items()} for i in range(len(unit))]


def summarise(records: pd.DataFrame) -> dict[str, Any]:
    return {
        "problems": records["seed"].nunique(),
        "RMSE over least squares'": rms(records["error"]) / rms(records["least squares"]),
        "covers": records["covers"].mean(),
        f"covers from {_MANY} points": records["covers"][records["n"] >= _MANY].mean(),
        "width": float(np.median(records["width"])) / 3.92,
        "warns": records.groupby("seed")["warns"].first().mean(),
    }


def by_kind(records: pd.DataFrame) -> pd.DataFrame:
    rows = [{"trait": "all", "kind": "", **summarise(records)}]
    for trait in TRAITS:
        rows += [{"trait": trait, "kind": kind, **summarise(part)} for kind, part in records.groupby(trait)]
    return pd.DataFrame(rows)


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--problems", type=int, default=1500)
    parser.add_argument("--first", type=int, default=40_000, help="the first seed")
    arguments = parser.parse_args(argv)
    study = Study("random", arguments)
    seeds = range(arguments.first, arguments.first + (2 if study.quick else arguments.problems))
    records = study.collect(solve, [(seed,) for seed in seeds])
    records.to_csv(study.folder / "random-records.csv", index=False)
    study.table("kinds", by_kind(records))


if __name__ == "__main__":
    main()
