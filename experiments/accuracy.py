"""The RMSE of θ̂ on the benchmark problems, for each method and each tuning rule, on the same data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .harness import Study, options, rms
from .problems import BENCHMARK, PROBLEMS

VARIANTS: dict[str, dict[str, Any]] = {
    **{method: {"method": method} for method in ("ppk", "pk", "l2", "ls", "ko", "sgp")},
    **{f"η by {rule}": {"eta": rule} for rule in ("nlo", "amp")},
    **{f"λ by {rule}": {"lam": rule} for rule in ("gcv", "cv", "rate")},
}


def replicate(name: str, n: int, seed: int, variants: Sequence[str]) -> list[dict[str, Any]]:
    problem = PROBLEMS[name]
    errors = {v: float((problem.calibrate(n, seed, **VARIANTS[v]).theta - problem.theta).norm()) for v in variants}
    return [{"problem": name, "n": n, **errors}]


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--replications", type=int, default=60)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    arguments = parser.parse_args(argv)
    study = Study("accuracy", arguments)
    rows, seeds = (BENCHMARK[:1], range(1)) if study.quick else (BENCHMARK, range(arguments.replications))
    errors = study.collect(replicate, [(*row, seed, arguments.variants) for row in rows for seed in seeds])
    study.table("rmse", errors.groupby(["problem", "n"], sort=False).agg(rms))
    wave = errors[errors["problem"] == "wave"].drop(columns="problem").set_index("n")
    study.table("wrong-basin", (wave > 0.3).groupby("n").sum())


if __name__ == "__main__":
    main()
