"""Problems with no controls, against generalised least squares."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchppk

from ..helpers import close, said

SLOPES = np.array([[1.0, 0.0], [0.0, 2.0], [1.0, 1.0], [30.0, -10.0], [2.0, 1.0]])
SD = np.array([0.05, 0.1, 0.2, 1.0, 0.02])
BOUNDS = {"a": (-5, 5), "b": (-5, 5)}
Y = SLOPES @ [1.0, 2.0] + SD * np.random.default_rng(0).standard_normal((6, 5))


def linear(x, theta):
    return torch.tensor(SLOPES) @ theta


def calibrate(y, simulator=linear, **options):
    return torchppk.calibrate(simulator, None, y, BOUNDS, progress=False, **options)


def least_squares(y, metric, noise):
    """The estimate in ``metric``, and its standard errors under the covariance ``noise``."""
    gain = np.linalg.solve(SLOPES.T @ metric @ SLOPES, SLOPES.T @ metric)
    return gain @ y, np.sqrt(np.diag(gain @ noise @ gain.T))


def half_widths(fit):
    return fit.interval().diff()[:, 0] / 2


@pytest.mark.parametrize("method", ["ppk", "pk", "l2", "ls"])
def test_known_noise_sets_the_metric(method):
    fit = calibrate(Y[0], noise=SD, method=method)
    theta, error = least_squares(Y[0], np.diag(SD**-2), np.diag(SD**2))
    close(fit.theta, theta, atol=1e-5)
    close(half_widths(fit), 1.96 * error, rtol=0.05)
    assert not fit.warnings


@pytest.mark.parametrize("method", ["ko", "sgp"])
def test_the_other_methods_run(method):
    close(calibrate(Y[0], noise=SD, method=method).theta, [1, 2], atol=0.1)


def test_a_covariance_across_responses_is_used_whole(tmp_path):
    noise = np.outer(SD, SD) * (0.8 + 0.2 * np.eye(5))
    y = SLOPES @ [1.0, 2.0] + np.linalg.cholesky(noise) @ np.random.default_rng(1).standard_normal(5)
    fit = calibrate(y, noise=torchppk.Noise(covariance=noise))
    theta, error = least_squares(y, np.linalg.inv(noise), noise)
    close(fit.theta, theta, atol=1e-5)
    close(half_widths(fit), 1.96 * error, rtol=0.05)
    fit.save(tmp_path / "fit")
    close(torchppk.load(tmp_path / "fit", linear).loss([0.5, 1.0]), fit.loss([0.5, 1.0]), rtol=1e-9)


def test_scales_replace_the_metric():
    scales = np.array([1.0, 1.0, 1.0, 10.0, 1.0])
    fit = calibrate(Y[0], noise=SD, scales=scales)
    theta, error = least_squares(Y[0], np.diag(scales**-2), np.diag(SD**2))
    close(fit.theta, theta, atol=1e-5)
    close(half_widths(fit), 1.96 * error, rtol=0.05)


def test_repeats_show_the_noise_and_reality_is_their_mean():
    fit, variance = calibrate(Y), Y.var(0, ddof=1)
    close(fit.noise, np.sqrt(variance), rtol=1e-6)
    close(fit.theta, least_squares(Y.mean(0), np.diag(1 / variance), np.eye(5))[0], atol=1e-5)
    prediction = fit.predict(None)
    close(prediction.mean, Y.mean(0), atol=1e-4)
    close((prediction.upper - prediction.mean), stats.t.ppf(0.975, 5) * np.sqrt(variance / 6), rtol=0.01)


def test_without_noise_or_repeats_the_misfit_is_the_noise_and_that_is_said():
    fit = calibrate(Y[0], scales=np.ones(5))
    theta, error = least_squares(Y[0], np.eye(5), np.eye(5))
    sd = np.sqrt(np.square(Y[0] - SLOPES @ theta).sum() / 3)
    close(half_widths(fit), stats.t.ppf(0.975, 3) * sd * error, rtol=0.12)
    assert said(fit, "nothing tells noise from discrepancy") and len(fit.warnings) == 1


def test_responses_that_no_theta_matches_get_a_warning():
    assert said(calibrate(Y[0] + [0, 0, 3, 0, 0], noise=SD), "No θ matches")


def test_an_emulators_error_joins_the_metric():
    rng = np.random.default_rng(2)
    runs = rng.uniform(-5, 5, (40, 2))
    outputs = runs @ SLOPES.T
    outputs[:, 4] += 3 * np.sin(1e3 * runs[:, 0])  # which no emulator can follow, in the most precise response
    y = Y[0] + [0, 0, 0, 0, 3 * np.sin(1e3)]
    fit = calibrate(y, torchppk.GPEmulator.fit(None, runs, outputs), noise=SD)
    close(fit.theta, least_squares(y, np.diag(SD**-2 * [1, 1, 1, 1, 0]), np.eye(5))[0], atol=0.02)


def test_with_more_responses_than_runs_the_estimate_fits_better_than_any_run():
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        slopes, bends = 10 * rng.normal(size=(6, 4)) @ rng.normal(size=(4, 100)), rng.normal(size=(6, 100))

        def spiky(theta, slopes=slopes, bends=bends):
            return theta @ slopes + 3 * (theta @ bends) ** 2 + 200 * np.maximum(theta @ bends - 1, 0) ** 0.5

        runs, y = rng.uniform(-0.5, 0.5, (60, 6)), spiky(rng.uniform(-0.35, 0.35, (1, 6)))
        emulator = torchppk.GPEmulator.fit(None, runs, spiky(runs))
        fit = torchppk.calibrate(emulator, None, y, [(-0.5, 0.5)] * 6, noise=0.1, progress=False)
        ratios.append(np.linalg.norm(spiky(fit.theta.numpy()) - y) / np.linalg.norm(spiky(runs) - y, axis=1).min())
    assert max(ratios) < 1


def test_many_responses_with_few_repeats_pool_their_noise():
    times = np.linspace(0, 1, 60)
    y = 1 + 2 * times + 0.05 * np.random.default_rng(3).standard_normal((3, 60))
    fit = calibrate(y, lambda x, theta: theta[0] + theta[1] * torch.tensor(times))
    slopes = np.stack([np.ones(60), times], 1)
    close(fit.noise, np.full(60, 0.05), rtol=0.35)
    close(half_widths(fit), 1.96 * 0.05 * np.sqrt(np.diag(np.linalg.inv(3 * slopes.T @ slopes))), rtol=0.2)
    assert not fit.warnings and said(calibrate(Y[:3]), "So few repeats")


def test_the_interval_takes_more_responses_than_sobol_points_have_dimensions_for():
    t = torch.linspace(0, 30, 900, dtype=torch.float64)
    y = torch.sin(1.3 * t) + 0.1 * torch.tensor(np.random.default_rng(0).normal(size=900))
    fit = torchppk.calibrate(lambda _, theta: torch.sin(theta[0] * t), None, y, [(0, 3)], noise=0.1)
    standard_error = 0.1 / (t * torch.cos(1.3 * t)).norm()
    close(fit.interval()[0], fit.theta + 1.96 * standard_error * t.new_tensor([-1, 1]), atol=1e-4)
