"""What the studies share: their options, seeded replications on several cores, and their output."""

from __future__ import annotations

import argparse
import math
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

import torchppk

RSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024  # macOS counts bytes, and Linux KiB


def options(doc: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--quick", action="store_true", help="a few small cases, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results/")
    parser.add_argument("--workers", type=int, help="processes (default: one a core)")
    return parser


def _quieten() -> None:
    warnings.simplefilter("ignore", torchppk.CalibrationWarning)


def _start_worker() -> None:
    torch.set_num_threads(1)
    _quieten()


def _with_peak_memory(work: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    import resource  # Windows has none, and most studies do not need it

    _quieten()
    row = work(*arguments)
    return {**row, "peak, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / RSS_PER_GB}


def alone(work: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Make a row in a process of its own, and add the peak memory, which is then that of this work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, work, *arguments).result()


class Study:
    """Writes NAME-*.csv and NAME-*.png into the output folder, and prints each table as Markdown."""

    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        self.name, self.quick, self.folder = name, arguments.quick, arguments.out
        self.workers = arguments.workers or (1 if self.quick else os.cpu_count())
        self.folder.mkdir(parents=True, exist_ok=True)
        _quieten()

    def collect(self, function: Callable[..., list[dict[str, Any]]], cases: Iterable[Sequence[Any]]) -> pd.DataFrame:
        """The rows that ``function(*case)`` gives, for all the cases."""
        columns = list(zip(*cases, strict=True))
        if self.workers == 1:
            results = list(map(function, *columns))
        else:
            with ProcessPoolExecutor(self.workers, multiprocessing.get_context("spawn"), _start_worker) as pool:
                results = list(pool.map(function, *columns, chunksize=2))
        return pd.DataFrame([row for rows in results for row in rows])

    def table(self, title: str, frame: pd.DataFrame) -> None:
        frame = frame.reset_index(drop=frame.index.names == [None])
        frame.to_csv(self.folder / f"{self.name}-{title}.csv", index=False)
        cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in frame.itertuples(index=False)]
        rows = [list(map(str, frame.columns)), ["---"] * frame.shape[1], *cells]
        print(f"\n{self.name}: {title}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)

    def save(self, title: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{self.name}-{title}.png", dpi=130)


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def rms(values: pd.Series) -> float:
    return float((values**2).mean() ** 0.5)


def relative_width(rows: pd.DataFrame) -> float:
    """Return the intervals' median ``width``, over the width that a normal ``error`` of their RMSE would need."""
    return float(rows["width"].median() / 3.92 / rms(rows["error"]))


def spread_table(results: pd.DataFrame, truth: dict[str, float]) -> pd.DataFrame:
    """The Euclidean bias and standard deviation of the columns in ``truth``, by method and n."""
    errors = (results.set_index(["method", "n"])[list(truth)] - pd.Series(truth)).groupby(["method", "n"], sort=False)
    table = pd.DataFrame({"bias": (errors.mean() ** 2).sum(axis=1), "sd": errors.var().sum(axis=1)}) ** 0.5
    wide = table.unstack("n", sort=False).swaplevel(axis=1).sort_index(axis=1)
    return wide.set_axis([f"{name}, n = {n}" for n, name in wide.columns], axis=1)


def box_plots(results: pd.DataFrame, truth: dict[str, float]) -> Figure:
    """The errors of each method, on an axis that is linear near 0 and logarithmic beyond."""
    figure, axes = panels(len(truth), results["n"].nunique())
    for row, (name, value) in zip(axes, truth.items(), strict=True):
        for ax, (n, part) in zip(row, results.groupby("n"), strict=True):
            errors = dict(list((part[name] - value).groupby(part["method"], sort=False)))
            ax.boxplot(list(errors.values()), tick_labels=list(errors), flierprops={"markersize": 2})
            typical = min(error.abs().median() for error in errors.values())
            ax.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(typical)))
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.tick_params("x", labelrotation=90, labelsize="small")
            ax.set(title=f"n = {n}", ylabel=f"error in {name}")
    return figure
