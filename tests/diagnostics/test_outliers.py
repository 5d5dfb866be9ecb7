"""Outliers are named and never dropped unasked, and heavy tails take away their pull."""

import re

import numpy as np
import pytest
import torch

import torchppk
from experiments.problems import WAVE
from torchppk import Noise

from ..helpers import BOUNDS, TRUTH, close, covers, decay, decay_data, said


def slipped(rows, n=30):
    x, y = decay_data(n)
    y[rows] *= 10
    return x, y


def test_the_warning_gives_the_estimate_without_the_outlier():
    x, y = slipped([4])
    fit, kept = torchppk.calibrate(decay, x, y, BOUNDS), np.arange(30) != 4
    assert fit.outliers == [4] and said(fit, "Row 4 ", "heavy_tails") and fit.theta[1] > 1.2 * TRUTH[1]
    before, after = re.search(r"rate goes from (\S+) to ([\d.]+)", fit.warnings[0]).groups()
    close(float(before), fit.theta[0], rtol=1e-4)
    close(float(after), torchppk.calibrate(decay, x[kept], y[kept], BOUNDS).theta[0], rtol=1e-3)


@pytest.mark.parametrize(("rows", "n"), [([0], 12), ([11], 12), ([5, 6, 17, 28], 30), ([170], 300)])
def test_outliers_are_found_at_the_ends_side_by_side_and_among_many(rows, n):
    bounds = {"rate": (0.1, 30), "scale": (1, 100)}
    assert torchppk.calibrate(decay, *slipped(rows, n), bounds).outliers == rows


def test_an_outlier_smaller_than_the_discrepancy_is_found():
    x, y = WAVE.sample(40, 0)
    y[7] += 2.0
    assert torchppk.calibrate(WAVE.simulator, x, y, WAVE.bounds).outliers == [7]


def test_an_outlier_among_replicates_and_gaps_is_named_by_its_row_and_response():
    x = torch.linspace(0, 3, 8, dtype=torch.float64).repeat(3)[:, None]
    y = decay(x, TRUTH)[:, None] + 0.02 * torch.from_numpy(np.random.default_rng(0).normal(size=(24, 2)))
    y[[1, 2], 1] = torch.nan
    y[13, 1] += 0.4
    fit = torchppk.calibrate([decay, decay], x, y, BOUNDS)
    assert fit.outliers == [13] and said(fit, "Row 13 of y2")


def test_heavy_tails_give_the_fit_of_the_sound_measurements():
    x, y = slipped([4, 20])
    sound = ~np.isin(np.arange(30), [4, 20])
    fit = torchppk.calibrate(decay, x, y, BOUNDS, noise=Noise(heavy_tails=True))
    expected = torchppk.calibrate(decay, x[sound], y[sound], BOUNDS)
    assert fit.outliers == [4, 20] and not fit.warnings and covers(fit.interval(), TRUTH)
    close(fit.theta, expected.theta, rtol=1e-3)
    close(fit.interval().diff(), expected.interval().diff(), rtol=0.15)
