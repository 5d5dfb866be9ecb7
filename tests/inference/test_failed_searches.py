"""Draws whose searches fail. The simulator is a straight line, so least squares gives the right interval."""

import zlib

import numpy as np
import pytest
from scipy import stats

import torchppk

from ..helpers import close, said

X = np.linspace(-1, 1, 30)
SD = 0.1
Y = 1 + 2 * X + SD * np.random.default_rng(0).standard_normal(30)
BEST = np.array([Y.mean(), X @ Y / (X @ X)])
ERROR = SD / np.sqrt([30, X @ X])
NORMAL = np.array([-1.96, 1.96])


def fit_that_fails(where, **options):
    """The simulator gives NaN at the θ that ``where`` marks."""

    def line(x, theta):
        theta = np.asarray(theta)
        return np.full(len(x), np.nan) if where(theta) else theta[0] + theta[1] * np.asarray(x)[:, 0]

    noise = torchppk.Noise(SD, serial=False, proportional=False)
    return torchppk.calibrate(line, X, Y, {"a": (-5, 5), "b": (-5, 5)}, "measured", noise=noise, **options)


def scattered(share):
    """Failures at isolated points, as when rounding takes the base of a power below zero. They spare the estimate."""
    return lambda theta: 0.05 < np.abs((theta - BEST) / ERROR).max() < 6 and zlib.crc32(theta.tobytes()) < share * 2**32


def in_errors(fit):
    return (fit.interval().numpy() - BEST[:, None]) / ERROR[:, None]


def test_a_sound_simulator_gets_no_warning():
    fit = fit_that_fails(scattered(0))
    close(in_errors(fit), np.stack([NORMAL, NORMAL]), atol=0.2)
    assert not said(fit, "draws")


def test_draws_keep_their_spread_where_the_simulator_fails_here_and_there(tmp_path):
    fit = fit_that_fails(scattered(0.5))
    with pytest.warns(torchppk.CalibrationWarning, match="failed in .* draws"):
        close(in_errors(fit), np.stack([NORMAL, NORMAL]), atol=0.2)
    close(fit.draws().std(0), ERROR, rtol=0.1)
    fit.save(tmp_path / "fit")
    assert sum("draws" in sentence for sentence in torchppk.load(tmp_path / "fit").warnings) == 1


def test_an_edge_stops_one_parameter_and_leaves_the_other_its_spread():
    fit = fit_that_fails(lambda theta: theta[0] > BEST[0] + 0.1 * ERROR[0])
    close(in_errors(fit), [[-1.96, 0.1], [-1.96, 1.96]], atol=0.2)
    close(fit.draws()[:, 1].std(), ERROR[1], rtol=0.1)


@pytest.mark.parametrize(("share", "widest"), [(0.3, 1.1), (0.8, 1.6)])
def test_under_a_prior_failures_do_not_narrow_the_posterior(share, widest):
    fit = fit_that_fails(scattered(share), prior={"b": stats.norm(BEST[1], ERROR[1])})
    spread = fit.draws().std(0).numpy() / (ERROR / np.sqrt([1, 2]))
    assert (spread > 0.9).all() and (spread < widest).all()
    assert said(fit, "failed in", "draws") == (share > 0.5)


def test_a_parameter_on_its_bound_does_not_stop_the_others_from_following_a_curve():
    """The simulator is linear in exp(θ), so the exponentials of the draws are normal, as least squares has them."""
    calls = []

    def curved(x, theta):
        calls.append(1)
        return np.asarray(x) ** np.arange(4) @ np.exp(np.asarray(theta))

    y, noise = Y + X**3 - 2 * X**2 + 1, torchppk.Noise(SD, serial=False, proportional=False)
    fit = torchppk.calibrate(curved, X, y, [(-3, 3), (-3, 3), (0, 3), (-3, 3)], "measured", noise=noise)
    calls.clear()
    draws = fit.draws().exp().numpy()
    powers = X[:, None] ** np.array([0, 1, 3])
    best, error = np.linalg.lstsq(powers, y - X**2)[0], SD * np.sqrt(np.linalg.inv(powers.T @ powers).diagonal())
    assert (draws[:, 2] == 1).all()
    scores = (draws[:, [0, 1, 3]] - best) / error
    close(np.quantile(scores, [0.025, 0.975], axis=0).T, np.stack([NORMAL] * 3), atol=0.25)  # 512 draws
    assert len(calls) < 2 * len(draws)  # a search for each draw would take ten times as many
