"""Parameters that differ from specimen to specimen: coverage of the population's intervals, and cost.

The true population is that of θ*, each specimen's best fit in L2. It is found by plain Gauss–Newton steps on a grid,
for many specimens at once.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchppk

from .harness import Study, alone, options, relative_width

_GRID = torch.linspace(0.0025, 0.9975, 200, dtype=torch.float64)
_MANY = 20_000  # specimens, which give the population's moments to half a percent of its sd
_NEW_AT = torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64)

Function = Callable[[Tensor, Tensor], Tensor]
"""Maps times (..., n) and parameters (..., q) to values (..., n)."""


def decay(t: Tensor, theta: Tensor) -> Tensor:
    return theta[..., :1] * torch.exp(-theta[..., 1:2] * t)


def growth(t: Tensor, theta: Tensor) -> Tensor:
    return theta[..., :1] * torch.sigmoid((t - theta[..., 1:2]) / theta[..., 2:3])


def _two_decays(t: Tensor, traits: Tensor) -> Tensor:
    """All share a fast part that the simulator lacks, and each has a ripple of its own."""
    return decay(t, traits) + 0.4 * torch.exp(-9 * t) + 0.06 * torch.sin(7 * t + 6 * traits[..., 2:3])


def _gompertz(t: Tensor, traits: Tensor) -> Tensor:
    return traits[..., :1] * torch.exp(-torch.exp((traits[..., 1:2] - t) / traits[..., 2:3]))


class Case(NamedTuple):
    """A specimen's ``reality`` depends on independent normal traits. The first ``own`` parameters differ."""

    simulator: Function
    reality: Function
    mean: list[float]
    sd: list[float]
    bounds: Mapping[str, tuple[float, float]]
    own: int
    noise: float
    points: tuple[int, int]
    """The fewest and the most measurements of a specimen, at random times."""


_DECAY = {"size": (0.2, 6), "rate": (0.05, 6)}
CASES = {
    "exact": Case(decay, decay, [2, 1.5], [0.3, 0.25], _DECAY, 2, 0.05, (20, 20)),
    "imperfect": Case(decay, _two_decays, [2, 1.5, 0], [0.3, 0.25, 1], _DECAY, 2, 0.05, (20, 20)),
    "imperfect, two shared": Case(
        growth, _gompertz, [2, 0.35, 0.17], [0.3, 0.02, 0], {"size": (0.2, 6), "middle": (0, 1), "pace": (0.02, 1)},
        1, 0.05, (10, 10),
    ),
    "exact, sparse": Case(decay, decay, [2, 1.5], [0.3, 0.25], _DECAY, 2, 0.15, (1, 10)),
}  # fmt: skip


def _traits(case: Case, count: int, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.normal(case.mean, case.sd, (count, len(case.mean))))


def best_fits(case: Case, traits: Tensor) -> Tensor:
    """Return each specimen's θ* (S, q). The shared parameters are the best for all of them together."""
    reality, p = case.reality(_GRID, traits), case.own
    theta = torch.cat([traits[:, :p], traits[:, p : len(case.bounds)].mean(0).expand(len(traits), -1)], 1)
    for _ in range(25):
        values, moves = case.simulator(_GRID, theta), 1e-7 * torch.eye(theta.shape[1], dtype=theta.dtype)
        slopes = torch.stack([(case.simulator(_GRID, theta + move) - values) / 1e-7 for move in moves], -1)
        rest = torch.cat([slopes[..., p:], (reality - values)[..., None]], -1)
        own = torch.linalg.solve(slopes[..., :p].mT @ slopes[..., :p], slopes[..., :p].mT @ rest)
        left = (rest - slopes[..., :p] @ own).flatten(0, 1)
        shared = torch.linalg.solve(left[:, :-1].T @ left[:, :-1], left[:, :-1].T @ left[:, -1])
        theta = theta + torch.cat([own[..., -1] - own[..., :-1] @ shared, shared.expand(len(theta), -1)], 1)
    return theta


@cache
def _population(name: str) -> tuple[Tensor, Tensor]:
    theta = best_fits(CASES[name], _traits(CASES[name], _MANY, np.random.default_rng(0)))
    return theta.mean(0), theta.std(0)


def _calibrate(case: Case, traits: Tensor, rng: np.random.Generator, calls: list[int]) -> torchppk.Fit:
    numbers = np.repeat(np.arange(len(traits)), rng.integers(*case.points, len(traits), endpoint=True))
    t = torch.from_numpy(rng.random(len(numbers)))
    y = case.reality(t[:, None], traits[numbers])[:, 0] + torch.from_numpy(rng.normal(0, case.noise, len(t)))

    def simulator(x: Tensor, theta: Tensor) -> Tensor:
        calls.append(1)
        return case.simulator(x[:, 0], theta)

    x, per = {"specimen": numbers, "t": t}, dict.fromkeys(list(case.bounds)[: case.own], "specimen")
    return torchppk.calibrate(simulator, x, y, case.bounds, {"t": (0, 1)}, per=per, progress=False)


def replicate(name: str, count: int, seed: int) -> list[dict[str, Any]]:
    case, rng = CASES[name], np.random.default_rng([seed, count, 22])
    traits = _traits(case, count, rng)
    fit, (mean, sd), theta = _calibrate(case, traits, rng, []), _population(name), best_fits(case, traits)
    truth = torch.cat([theta[:, : case.own].T.flatten(), theta[0, case.own :]])
    low, high = fit.interval().T
    new, others = fit.predict({"specimen": None, "t": _NEW_AT}), case.reality(_NEW_AT, _traits(case, 200, rng))
    shared = {
        "problem": name,
        "specimens": count,
        "each θ*": float(((low <= truth) & (truth <= high)).double().mean()),
        "a new one": float(((new.lower <= others) & (others <= new.upper)).double().mean()),
        "warns": bool(fit.warnings),
    }
    return [
        {
            **shared,
            "entry": i,
            "mean": row.mean_low <= mean[i].item() <= row.mean_high,
            "sd": row.sd_low <= sd[i].item() <= row.sd_high,
            "error": row.mean - mean[i].item(),
            "width": row.mean_high - row.mean_low,
        }
        for i, row in enumerate(fit.population().itertuples())
    ]


def summarise(rows: pd.DataFrame) -> pd.Series:
    """Those of the worst parameter. The width is the median one of the mean's interval, over 3.92 × its RMSE."""
    entries = rows.groupby("entry")
    width = entries[["width", "error"]].apply(relative_width).max()
    worst = entries[["mean", "sd"]].mean().min()
    return pd.Series({**worst, "width": width, **rows[["each θ*", "a new one", "warns"]].mean()})


def cost(count: int) -> dict[str, Any]:
    case, rng, calls = CASES["imperfect"], np.random.default_rng(0), list[int]()
    start = time.perf_counter()
    _calibrate(case, _traits(case, count, rng), rng, calls).population()
    return {"specimens": count, "seconds": time.perf_counter() - start, "calls": len(calls)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--tables", nargs="+", choices=["cost", "coverage"], default=["cost", "coverage"])
    parser.add_argument("--replications", type=int, default=150)
    arguments = parser.parse_args(argv)
    study = Study("specimens", arguments)
    if study.quick:
        study.table("cost", pd.DataFrame([cost(3)]))
        return
    if "cost" in arguments.tables:
        study.table("cost", pd.DataFrame([alone(cost, count) for count in (50, 200, 800)]))
    if "coverage" in arguments.tables:
        cases = [
            (name, count, seed) for name in CASES for count in (5, 10, 50) for seed in range(arguments.replications)
        ]
        results = study.collect(replicate, cases)
        study.table("coverage", results.groupby(["problem", "specimens"], sort=False).apply(summarise))


if __name__ == "__main__":
    main()
