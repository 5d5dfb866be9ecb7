"""The low-rank solver on the Park problem: its error against the exact solver, and θ̂'s RMSE as n grows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .harness import Study, options, rms
from .problems import PARK


def against_exact(n: int, seed: int) -> list[dict[str, Any]]:
    exact, low = (PARK.calibrate(n, seed, solver=solver) for solver in ("exact", "low_rank"))
    x, sd = PARK.sample(200, seed)[0], exact.covariance().diagonal().sqrt()
    gaps = {
        "θ, in standard errors": ((low.theta - exact.theta) / sd).abs().max(),
        "interval width, relative": (low.interval().diff() / exact.interval().diff() - 1).abs().max(),
        "prediction, in noise sd": (low.predict(x).mean - exact.predict(x).mean).abs().max() / PARK.sigma,
    }
    return [{"n": n, **{name: float(gap) for name, gap in gaps.items()}}]


def replicate(n: int, seed: int) -> list[dict[str, Any]]:
    fit = PARK.calibrate(n, seed, "uniform")
    low, high = fit.interval().T
    covers = float(((low <= PARK.theta) & (PARK.theta <= high)).double().mean())
    return [{"n": n, "error": float((fit.theta - PARK.theta).norm()), "covers": covers}]


def main(argv: Sequence[str] | None = None) -> None:
    study = Study("large-n", options(__doc__).parse_args(argv))
    pairs = [(100, 0)] if study.quick else [(4000, seed) for seed in range(4)]
    study.table("largest-gap", study.collect(against_exact, pairs).groupby("n").max())
    cases = [(100, 0)] if study.quick else [(n, seed) for n in (1000, 10_000, 100_000) for seed in range(150)]
    table = study.collect(replicate, cases).groupby("n").agg(RMSE=("error", rms), covers=("covers", "mean"))
    table["RMSE × √n"] = table["RMSE"] * table.index**0.5
    study.table("rmse", table)


if __name__ == "__main__":
    main()
