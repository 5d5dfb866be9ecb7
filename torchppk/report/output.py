"""The files that a fit writes: result.json, predictions.csv and report.html."""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchppk_emulators.shared.archive import write_atomically

from ..files.writing import write_csv
from ..inference.prediction import Prediction

if TYPE_CHECKING:
    from ..fit import Fit

__all__ = ["prediction_columns", "write_report"]

_MOST_ROWS = 5000


def prediction_columns(fit: Fit, prediction: Prediction) -> dict[str, list[float]]:
    """The controls, and for each response the prediction, its band and its two parts."""
    data = fit.loss.problem.data
    columns = dict(zip(data.controls, prediction.x.T.tolist(), strict=True))
    for j, response in enumerate(data.names):
        for part in ("mean", "lower", "upper", "simulator", "discrepancy"):
            name = f"{response}_{part}"
            while name in columns:
                name += "_"
            columns[name] = getattr(prediction, part).reshape(len(prediction.x), -1)[:, j].tolist()
    return columns


def write_report(fit: Fit, path: str | PathLike[str], result: dict[str, Any], folder: bool) -> None:
    """The page alone at ``path``, or all three files if it is a ``folder``."""
    from .page import render  # matplotlib is slow to import

    target, page = Path(path), render(fit, result).encode()
    if not folder:
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, page)
        return
    settings = fit.loss.problem.data.settings
    columns = prediction_columns(fit, Prediction(fit._solution, settings[:: -(-len(settings) // _MOST_ROWS)], 0.95))
    target.mkdir(parents=True, exist_ok=True)
    write_atomically(target / "result.json", json.dumps(result, indent=2).encode() + b"\n")
    write_csv(target / "predictions.csv", columns)
    write_atomically(target / "report.html", page)
