"""``torchppk design``: write a space-filling table of runs, for the user to make and fill in."""

from __future__ import annotations

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchppk_emulators.run_tables import FEWEST_RUNS, MAX_RUNS
from torchppk_emulators.shared.codings import Coding, Labels, Times, choose_codings

from ..campaigns.acquisition import space_filling
from ..problem.axes import read_axes
from ..problem.parameters import ParameterSpace
from ..problem.values import check_seed
from .console import check_target, emit_table

__all__ = ["run"]

_RUNS_PER_INPUT = 10  # the usual rule for an emulator
_FIGURES = 12  # so that 0.30000000000000004 is written as 0.3


def run(arguments: Namespace) -> None:
    for name, entry in arguments.bounds:
        if isinstance(entry, tuple) and not math.isfinite(entry[1] - entry[0]):
            raise ValueError(f"Runs are spread between the bounds, so those of {name} must be finite.")
    space = ParameterSpace(dict(arguments.bounds), torch.device("cpu"), constraints=arguments.constraint)
    coded = {name: _in_numbers(name, entry) for name, entry in arguments.domain}
    axes = read_axes({name: entry for name, (entry, _) in coded.items()}) if coded else []
    names = [*coded, *space.names, *arguments.response]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is named twice. Each column needs its own name.")
    count = _RUNS_PER_INPUT * (len(axes) + space.size) if arguments.budget is None else arguments.budget
    if not FEWEST_RUNS <= count <= MAX_RUNS:
        raise ValueError(f"--budget must be from {FEWEST_RUNS} to {MAX_RUNS:,}, not {count}.")
    if arguments.out:
        if Path(arguments.out).exists():
            raise ValueError(f"{arguments.out} already exists, and may hold your results. Name a new file.")
        check_target(arguments.out, [])
    inputs = space_filling(count, axes, space, check_seed(arguments.seed)).T.tolist()
    codings = [coding for _, coding in coded.values()] + [Coding()] * len(space.names)
    columns = [_as_written(numbers, coding) for numbers, coding in zip(inputs, codings, strict=True)]
    columns += [[""] * count for _ in arguments.response]
    emit_table(dict(zip(names, columns, strict=True)), arguments.out)


def _in_numbers(name: str, entry: Any) -> tuple[Any, Coding]:
    """Return a control's range or levels as numbers, and the coding that turns them back."""
    if isinstance(entry, float) or not isinstance(next(iter(entry)), str):
        return entry, Coding()
    if isinstance(entry, set):
        return set(range(len(entry))), Labels(labels=sorted(entry))
    ends = pd.Series(pd.to_datetime(entry, format="ISO8601") if "-" in entry[0] else pd.to_timedelta(entry))
    (coding,) = choose_codings(ends) or []
    return tuple(coding.encode(ends, name)), coding


def _as_written(numbers: list[float], coding: Coding) -> list[Any]:
    if isinstance(coding, Times):
        return [str(time) for time in coding.decode(numbers).round("s")]
    return coding.decode([float(f"{number:.{_FIGURES}g}") for number in numbers])
