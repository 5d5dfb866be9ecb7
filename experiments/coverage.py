"""How often the 95% intervals and bands hold the truth, and how wide the intervals are.

There are three tables: under even noise, under other forms of noise, and on designs that leave part of the domain bare.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchppk

from .errors import ERRORS
from .harness import Study, options, relative_width, rms
from .problems import BENCHMARK, PROBLEMS

Records = list[dict[str, Any]]

BANDS = ("reality", "simulator", "discrepancy", "measurement")

EVEN = [(name, n, 0) for name, n in [*BENCHMARK, ("ripple", 60), ("saturation", 12), ("plane", 15), ("loud", 8)]]
EVEN += [("line", 30, 6), ("line", 30, 10), ("tuo-wu", 15, 20), ("exact", 15, 20)]
"""(problem, measurements, runs of the simulator to emulate it from, or 0)."""

NOISY = [
    *product(("growth", "discharge"), [60], ("serial", "proportional"), (True, False)),
    ("growth", 60, "both", False),
    ("discharge", 60, "known", True),
    ("discharge", 60, "batches", True),
    ("discharge", 60, "heavy", True),
    ("discharge", 60, "even", False),
    ("growth", 15, "serial", False),
]
"""(problem, measurements, errors, whether their form is declared)."""

UNEVEN = [(name, n, design) for name, n in (("discharge", 20), ("drag", 30)) for design in ("partial", "crowded")]
"""(problem, measurements, design)."""


def _inside(truth: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return ((low <= truth) & (truth <= high)).double()


def _records(fit: torchppk.Fit, truth: Tensor, shared: dict[str, Any], **more: Tensor) -> Records:
    """One for each parameter."""
    interval = fit.interval()
    columns = {
        "error": fit.theta - truth,
        "draws' error": fit.draws().mean(0) - truth,
        "covers": _inside(truth, *interval.T),
        "width": interval.diff()[:, 0],
        **more,
    }
    shared = {**shared, "warns": bool(fit.warnings)}
    return [{**shared, "entry": i, **{key: float(v[i]) for key, v in columns.items()}} for i in range(len(truth))]


def under_even_noise(name: str, n: int, runs: int, seed: int) -> Records:
    problem, rng = PROBLEMS[name], np.random.default_rng([seed, 7])
    fit = problem.calibrate(n, seed, simulator=problem.emulator(runs, seed) if runs else problem.simulator)
    x = problem.design(8, rng, "uniform")
    prediction, reality, simulated = fit.predict(x), problem.reality(x), problem.simulator(x, problem.theta)
    measured = reality + problem.sigma * reality.new_tensor(rng.standard_normal(len(x)))
    truths = zip(BANDS, (reality, simulated, reality - simulated, measured), strict=True)
    bands = {of: float(_inside(truth, *prediction.band(of)).mean()) for of, truth in truths}
    asymptotic = _inside(problem.theta, *fit.interval(kind="asymptotic").T)
    return _records(fit, problem.theta, {"problem": name, "n": n, "runs": runs, **bands}, asymptotic=asymptotic)


def under_other_noise(name: str, n: int, form: str, told: bool, seed: int) -> Records:
    problem, errors, rng = PROBLEMS[name], ERRORS[form], np.random.default_rng([n, seed, 11])
    x = problem.design(n, rng)
    reality = problem.reality(x)
    covariance = problem.sigma**2 * errors.covariance(x[:, 0].numpy(), reality.numpy())
    y = reality + torch.from_numpy(errors.draw(covariance, rng))
    fit = problem.fit(x, y, seed, noise=errors.declared(covariance) if told else None)
    return _records(fit, problem.theta, {"problem": name, "n": n, "errors": form, "told": "yes" if told else "no"})


def on_uneven_designs(name: str, n: int, design: str, seed: int) -> Records:
    problem = PROBLEMS[name]
    fit = problem.calibrate(n, seed, design)
    return _records(fit, problem.theta, {"problem": name, "n": n, "design": design})


def summarise(rows: pd.DataFrame) -> pd.Series:
    """With several parameters, the worst of them."""
    entries = rows.assign(safe=(rows["covers"] > 0) | rows["warns"]).groupby("entry")
    rmse = entries["error"].agg(rms)
    summary = {
        "RMSE": np.linalg.norm(rmse),
        "over draws'": np.linalg.norm(rmse) / np.linalg.norm(entries["draws' error"].agg(rms)),
        "covers": entries["covers"].mean().min(),
        "width": entries[["width", "error"]].apply(relative_width).max(),
        "warns": rows["warns"].mean(),
    }
    if "asymptotic" in rows:
        return pd.Series({**summary, "asymptotic": entries["asymptotic"].mean().min(), **rows[list(BANDS)].mean()})
    return pd.Series({**summary, "covers or warns": entries["safe"].mean().min()})


class Table(NamedTuple):
    replicate: Callable[..., Records]
    rows: Sequence[tuple[Any, ...]]
    keys: list[str]


TABLES = {
    "even": Table(under_even_noise, EVEN, ["problem", "n", "runs"]),
    "noise": Table(under_other_noise, NOISY, ["problem", "n", "errors", "told"]),
    "designs": Table(on_uneven_designs, UNEVEN, ["problem", "n", "design"]),
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--replications", type=int, default=150)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    arguments = parser.parse_args(argv)
    study = Study("coverage", arguments)
    for title in arguments.tables:
        table = TABLES[title]
        rows = [row for row in table.rows if row[0] in arguments.problems]
        rows, seeds = (rows[:1], range(1)) if study.quick else (rows, range(arguments.replications))
        if rows:
            results = study.collect(table.replicate, [(*row, seed) for row in rows for seed in seeds])
            study.table(title, results.groupby(table.keys, sort=False).apply(summarise))


if __name__ == "__main__":
    main()
