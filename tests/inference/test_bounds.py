"""Intervals for an estimate that is on a bound."""

import numpy as np
import pytest
from scipy import stats

import torchppk
from torchppk.inference.linearisation import tail_length

from ..helpers import close, tensor

LEVELS = (0.5, 0.95, 0.999)
X = np.linspace(0, 1, 40)
SD = 0.1
NOISE = torchppk.Noise(SD, serial=False, proportional=False)
Y = 2 * X + SD * np.random.default_rng(0).standard_normal(40)


def proportional(x, theta):
    return theta[0] + theta[1] * x[:, 0]


@pytest.mark.parametrize("level", LEVELS)
def test_the_tail_is_a_truncated_normals(level):
    cuts = np.array([0, 0.3, 4, 30])
    close(tail_length(tensor(cuts), level), stats.truncnorm.ppf(level, cuts, np.inf) - cuts, rtol=1e-8)
    close(tail_length(tensor(1e4), level), -np.log(1 - level) / 1e4, rtol=1e-3)  # so far out it is exponential


@pytest.mark.parametrize("bounds", [(0, 1.8), (2.2, 5), (0.1, 1.8, "log")])
def test_on_a_bound_the_interval_follows_its_level(bounds, tmp_path):
    fit = torchppk.calibrate(proportional, X, Y, [0, bounds], "measured", noise=NOISE)
    fit.save(tmp_path / "fit")
    slope, error, bound = X @ Y / (X @ X), SD / np.sqrt(X @ X), float(fit.theta[1])
    cut = abs(slope - bound) / error
    assert bound in bounds
    for level in LEVELS:
        interval = fit.interval(level)
        close(interval.diff()[:, 0], [0, error * (stats.truncnorm.ppf(level, cut, np.inf) - cut)], rtol=0.15)
        assert bound in interval[1].tolist() and torchppk.load(tmp_path / "fit").interval(level).equal(interval)
