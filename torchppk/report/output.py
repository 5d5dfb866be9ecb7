"""The files that a fit writes: result.json, predictions.csv and report.html."""

from __future__ import annotations

import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from torchppk_emulators.shared.archive import write_atomically

from ..files.writing import as_columns, json_text, write_csv
from ..inference.prediction import Prediction
from ..problem.measurements import Measurements
from .subject import Subject

__all__ = ["prediction_columns", "write_files", "write_report"]

_MOST_ROWS = 5000  # rows of predictions.csv, since their bands cost time


def prediction_columns(data: Measurements, prediction: Prediction) -> dict[str, list[Any]]:
    """Tabulate the controls as the user gave them, and each response's prediction, its band and its two parts."""
    columns = as_columns(data.decode(prediction.x))
    for j, response in enumerate(data.names):
        for part in ("mean", "lower", "upper", "simulator", "discrepancy"):
            name = f"{response}_{part}"
            while name in columns:
                name += "_"
            columns[name] = data.as_table(getattr(prediction, part))[:, j].tolist()
    return columns


def write_files(
    page: str, result: dict[str, Any], predictions: Callable[[], dict[str, list[Any]]] | None, path: str | PathLike[str]
) -> None:
    """Write the page alone at ``path``, or if there are ``predictions``, all three files into that folder."""
    target = Path(path)
    if predictions is None:
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, page.encode())
        return
    columns = predictions()
    target.mkdir(parents=True, exist_ok=True)
    write_atomically(target / "result.json", json_text(result).encode() + b"\n")
    write_csv(target / "predictions.csv", columns)
    write_atomically(target / "report.html", page.encode())


def write_report(subject: Subject, path: str | PathLike[str], folder: bool) -> None:
    """Write the page of a fit of one θ, and its tables too if ``path`` is a ``folder``."""
    from .page import render

    def predictions() -> dict[str, list[Any]]:
        data = subject.solution.problem.data
        settings = data.settings[data.settings[:, -1].argsort()] if data.numbered else data.settings
        step = math.ceil(len(settings) / _MOST_ROWS)
        return prediction_columns(data, Prediction(subject.solution, settings[::step], 0.95))

    write_files(render(subject), subject.result, predictions if folder else None, path)
