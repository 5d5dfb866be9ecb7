"""``torchppk demo``: a made-up falling body, whose simulator has linear drag where reality's is quadratic."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from scipy import optimize

from ..campaigns.acquisition import space_filling
from ..files.writing import csv_text, write_csv
from ..problem.axes import Axis
from ..problem.parameters import ParameterSpace
from . import calibrate
from .arguments import parse
from .console import say

__all__ = ["run"]

_GRAVITY = 9.81
_TERMINAL_SPEED = 18.0
_TIMES, _DRAGS = (0.5, 6.0), (0.2, 0.9)
_SETTINGS, _REPEATS, _NOISE = 12, 2, 0.3  # few noisy measurements, as in the cases that the method is for
_RUNS = 60  # enough that the emulator's error is small beside the noise
_NODES = 2001  # for the true answer, to more figures than are printed


def _reality(time: np.ndarray) -> np.ndarray:
    return _TERMINAL_SPEED * np.tanh(_GRAVITY * time / _TERMINAL_SPEED)


def _simulator(time: np.ndarray, drag: np.ndarray | float) -> np.ndarray:
    return _GRAVITY / drag * (1 - np.exp(-drag * time))


def best_drag() -> float:
    time = np.linspace(*_TIMES, _NODES)
    return optimize.minimize_scalar(
        lambda drag: np.square(_reality(time) - _simulator(time, drag)).mean(), bounds=_DRAGS
    ).x


def _tables() -> dict[str, dict[str, list[float]]]:
    rng = np.random.default_rng(0)
    time = np.repeat(np.linspace(*_TIMES, _SETTINGS), _REPEATS)
    speed = _reality(time) + _NOISE * rng.standard_normal(len(time))
    space = ParameterSpace([_DRAGS], torch.device("cpu"))
    times, drags = space_filling(_RUNS, [Axis(*_TIMES)], space, 0).numpy().round(3).T
    return {
        "field.csv": {"time": time.tolist(), "speed": speed.round(2).tolist()},
        "runs.csv": {
            "time": times.tolist(),
            "drag": drags.tolist(),
            "speed": _simulator(times, drags).round(6).tolist(),
        },
    }


def run(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, tables = Path(arguments.write or scratch), _tables()
        for name, columns in tables.items():
            if (folder / name).exists() and (folder / name).read_bytes() != csv_text(columns).encode():
                raise ValueError(f"{folder / name} already exists, and would be overwritten. Name another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for name, columns in tables.items():
            write_csv(folder / name, columns)
        field, runs = (str((folder / name).resolve()) for name in tables)
        if arguments.write:
            command = "torchppk calibrate field.csv --runs runs.csv --response speed"
            say(f"Wrote the templates in {folder}. There, run: {command}")
        defaults = parse(["calibrate", field, "--runs", runs, "--response", "speed"])
        preface = (
            "Synthetic data: the speed of a falling body. Its drag is quadratic, but the simulator's is linear. "
            f"The best-fitting drag is {best_drag():.4f}."
        )
        calibrate.run(Namespace(**{**vars(defaults), **vars(arguments)}), preface)
