"""``torchppk design``."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import torch

from torchppk_emulators.emulator import MAX_RUNS

from ..campaigns.design import space_filling
from ..problem.domain import read_axes
from ..problem.parameters import ParameterSpace
from ..problem.values import check_seed
from .common import check_target, emit_table

__all__ = ["run"]


def run(arguments: Namespace) -> None:
    domain = dict(arguments.domain)
    axes, space = read_axes(domain), ParameterSpace(dict(arguments.bounds), torch.device("cpu"))
    names = [*domain, *space.names, *arguments.response]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]!r} is named twice. Each column needs its own name.")
    count = 10 * (len(axes) + space.size) if arguments.budget is None else arguments.budget
    if not 4 <= count <= MAX_RUNS:
        raise ValueError(f"--budget must be from 4 to {MAX_RUNS:,}, not {count}.")
    if arguments.out:
        if Path(arguments.out).exists():
            raise ValueError(f"{arguments.out} already exists, and may hold your results. Name a new file.")
        check_target(arguments.out, [])
    inputs = space_filling(count, axes, space, check_seed(arguments.seed)).T.tolist()
    inputs = [[float(f"{value:.12g}") for value in column] for column in inputs]
    emit_table(dict(zip(names, inputs + [[""] * count] * len(arguments.response), strict=True)), arguments.out)
