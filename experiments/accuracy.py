"""The RMSE of θ̂ on the benchmark problems, for each method and each tuning rule, on the same data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torchppk

from .harness import Study, options, rms
from .problems import BENCHMARK, PROBLEMS

METHODS = ("ppk", "pk", "l2", "ls", "ko", "sgp")
RULES: dict[str, dict[str, Any]] = {
    "default": {},
    **{f"η by {rule}": {"eta": rule} for rule in ("nlo", "amp")},
    **{f"λ by {rule}": {"lam": rule} for rule in ("gcv", "cv", "rate")},
}


def by_method(name: str, n: int, seed: int) -> list[dict[str, Any]]:
    problem = PROBLEMS[name]
    given = problem.simulator, *problem.sample(n, seed), problem.bounds, problem.domain
    fits = torchppk.compare(*given, methods=METHODS, seed=seed, progress=False).fits
    return [{"problem": name, "n": n, **{m: float((fit.theta - problem.theta).norm()) for m, fit in fits.items()}}]


def by_rule(name: str, n: int, seed: int) -> list[dict[str, Any]]:
    problem = PROBLEMS[name]
    errors = {label: (problem.calibrate(n, seed, **rule).theta - problem.theta).norm() for label, rule in RULES.items()}
    return [{"problem": name, "n": n, **{label: float(error) for label, error in errors.items()}}]


def main(argv: Sequence[str] | None = None) -> None:
    study = Study("accuracy", options(__doc__).parse_args(argv))
    for title, replicate, count in (("methods", by_method, 60), ("rules", by_rule, 10)):
        rows, seeds = (BENCHMARK[:1], range(1)) if study.quick else (BENCHMARK, range(count))
        errors = study.collect(replicate, [(*row, seed) for row in rows for seed in seeds])
        study.table(title, errors.groupby(["problem", "n"], sort=False).agg(rms))
        wave = errors[errors["problem"] == "wave"].drop(columns=["problem", "n"])
        print("In the wrong basin of wave:", (wave > 0.3).sum().to_dict(), "of", len(wave))


if __name__ == "__main__":
    main()
