"""An expensive simulator: runs chosen in turn, against one space-filling design of the same budget."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchppk

from .harness import Study, options, rms
from .problems import PROBLEMS

CASES = [("wave", 30, 40), ("exact", 100, 30)]
"""(problem, measurements, budget)."""


def replicate(name: str, n: int, budget: int, seed: int) -> list[dict[str, Any]]:
    problem, rows = PROBLEMS[name], []
    with tempfile.TemporaryDirectory() as folder:
        simulators = {
            design: torchppk.Expensive(problem.simulator, budget, Path(folder, design), initial=initial)
            for design, initial in {"one-shot": budget, "sequential": None}.items()
        }
        for design, simulator in {**simulators, "no emulator": problem.simulator}.items():
            fit = problem.calibrate(n, seed, simulator=simulator)
            low, high = fit.interval().T
            rows.append(
                {
                    "problem": name,
                    "budget": budget,
                    "design": design,
                    "error": float((fit.theta - problem.theta).norm()),
                    "width": float((high - low).norm()),
                    "covers": float(((low <= problem.theta) & (problem.theta <= high)).double().mean()),
                }
            )
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    study = Study("sequential", options(__doc__).parse_args(argv))
    cases = [("line", 10, 6, 0)] if study.quick else [(*case, seed) for case in CASES for seed in range(150)]
    groups = study.collect(replicate, cases).groupby(["problem", "budget", "design"], sort=False)
    columns = {"RMSE": ("error", rms), "median error": ("error", "median"), "median width": ("width", "median")}
    study.table("errors", groups.agg(**columns, covers=("covers", "mean")))


if __name__ == "__main__":
    main()
