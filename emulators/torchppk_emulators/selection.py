"""Choosing an emulator's form, by how well each predicts whole runs that were left out."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .forms import FORMS, Expansion
from .lengthscales import HyperparameterSearch
from .predictor import Predictor

__all__ = ["Choice", "choose_form"]

_MOST_ENTRIES = 10**8  # in the correlation matrices of all the processes: as many as one has at the most runs
_ADAPT_SIZE = 512  # runs on which each of several processes is fitted
_GAIN = 0.9  # more lengthscales flatter the left-out error, so a rival's mean square must be at most this share


class Choice(NamedTuple):
    form: str
    lengthscales: Tensor
    nuggets: Tensor


def choose_form(inputs: Tensor, y: Tensor, nugget: bool | float | None, folds: list[list[int]] | None) -> Choice:
    """For the runs ``inputs`` (m, p) and ``y`` (m, k, r)."""
    search = HyperparameterSearch(inputs, nugget)
    shared_mode = search.find(_on_one_scale(y))
    shared = Choice("shared", *search.hyperparameters([shared_mode]))

    def squared_errors(choice: Choice, expansion: Expansion) -> Tensor:
        predictor = Predictor(inputs, expansion, None, choice.lengthscales, choice.nuggets, folds)
        return predictor.held_out_errors().square().mean((0, 1))

    best, least = shared, _GAIN
    for name, form in FORMS.items():
        processes = form.processes(y)
        if processes <= 1 or processes * len(y) ** 2 > _MOST_ENTRIES:
            continue
        expansion = form.expand(y, processes)
        modes = [search.adapt(shared_mode, scores, _ADAPT_SIZE) for scores in expansion.scores]
        rival = Choice(name, *search.hyperparameters(modes))
        ratios = squared_errors(rival, expansion) / squared_errors(shared, FORMS["shared"].expand(y, 1))
        ratio = float(ratios.nan_to_num(1.0, 1.0).log().mean().exp())  # the same whatever the responses' units
        if ratio < least:
            best, least = rival, ratio
    return best


def _on_one_scale(y: Tensor) -> Tensor:
    """(m, k · r): the changes between runs, with every response's greatest change at 1."""
    change = y - y[0]
    greatest = change.abs().amax((0, 1))
    return (change / torch.where(greatest > 0, greatest, 1.0)).mT.flatten(1)
