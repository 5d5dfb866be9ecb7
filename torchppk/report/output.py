"""The files that a fit writes: result.json, predictions.csv and report.html."""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path

from torchppk_emulators.shared.archive import write_atomically

from ..estimation.prediction import Prediction
from ..files.writing import write_csv
from ..problem.measurements import Measurements
from .subject import Subject

__all__ = ["prediction_columns", "write_report"]

_MOST_ROWS = 5000


def prediction_columns(data: Measurements, prediction: Prediction) -> dict[str, list[float]]:
    """The controls, and for each response the prediction, its band and its two parts."""
    columns = dict(zip(data.controls, prediction.x.T.tolist(), strict=True))
    for j, response in enumerate(data.names):
        for part in ("mean", "lower", "upper", "simulator", "discrepancy"):
            name = f"{response}_{part}"
            while name in columns:
                name += "_"
            columns[name] = getattr(prediction, part).reshape(len(prediction.x), -1)[:, j].tolist()
    return columns


def write_report(subject: Subject, path: str | PathLike[str], folder: bool) -> None:
    """The page alone at ``path``, or all three files if it is a ``folder``."""
    from .page import render  # matplotlib is slow to import

    target, page = Path(path), render(subject).encode()
    if not folder:
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, page)
        return
    data = subject.solution.problem.data
    settings = data.settings
    columns = prediction_columns(data, Prediction(subject.solution, settings[:: -(-len(settings) // _MOST_ROWS)], 0.95))
    target.mkdir(parents=True, exist_ok=True)
    write_atomically(target / "result.json", json.dumps(subject.result, indent=2).encode() + b"\n")
    write_csv(target / "predictions.csv", columns)
    write_atomically(target / "report.html", page)
