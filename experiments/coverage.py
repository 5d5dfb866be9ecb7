"""How often the 95% intervals and bands hold the truth, and how wide the intervals are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .harness import Study, options, rms
from .problems import BENCHMARK, PROBLEMS

ROWS = [(name, n, 0) for name, n in [*BENCHMARK, ("ripple", 60), ("saturation", 12), ("plane", 15), ("loud", 8)]]
ROWS += [("line", 30, 6), ("line", 30, 10), ("tuo-wu", 15, 20), ("exact", 15, 20)]
"""(problem, measurements, runs of the simulator to emulate it from, or 0)."""


def replicate(name: str, n: int, runs: int, seed: int) -> list[dict[str, Any]]:
    problem, rng = PROBLEMS[name], np.random.default_rng([seed, 7])
    fit = problem.calibrate(n, seed, simulator=problem.emulator(runs, seed) if runs else problem.simulator)
    x = problem.design(8, rng, "uniform")
    prediction, reality, simulated = fit.predict(x), problem.reality(x), problem.simulator(x, problem.theta)
    truths = {
        "reality": reality,
        "simulator": simulated,
        "discrepancy": reality - simulated,
        "measurement": reality + problem.sigma * reality.new_tensor(rng.standard_normal(len(x))),
    }

    def inside(truth: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return ((low <= truth) & (truth <= high)).double()

    bands = {of: float(inside(truth, *prediction.band(of)).mean()) for of, truth in truths.items()}
    ours, papers = fit.interval(), fit.interval(kind="asymptotic")
    columns = {
        "error": fit.theta - problem.theta,
        "covers": inside(problem.theta, *ours.T),
        "width": ours.diff()[:, 0],
        "asymptotic": inside(problem.theta, *papers.T),
    }
    key = {"problem": name, "n": n, "runs": runs}
    return [{**key, "entry": i, **{k: float(v[i]) for k, v in columns.items()}, **bands} for i in range(len(ours))]


def summarise(rows: pd.DataFrame) -> pd.Series:
    """With several parameters, the worst of them."""
    entries = rows.groupby("entry")
    rmse = entries["error"].agg(rms)
    return pd.Series(
        {
            "RMSE": np.linalg.norm(rmse),
            "covers": entries["covers"].mean().min(),
            "width": (entries["width"].median() / 3.92 / rmse).max(),
            "asymptotic": entries["asymptotic"].mean().min(),
            **rows[["reality", "simulator", "discrepancy", "measurement"]].mean(),
        }
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    arguments = parser.parse_args(argv)
    study = Study("coverage", arguments)
    rows = [row for row in ROWS if row[0] in arguments.problems]
    rows, seeds = (rows[-1:], range(1)) if study.quick else (rows, range(arguments.replications))
    results = study.collect(replicate, [(*row, seed) for row in rows for seed in seeds])
    study.table("intervals", results.groupby(["problem", "n", "runs"], sort=False).apply(summarise))


if __name__ == "__main__":
    main()
