"""The warped kernel, and when it is chosen."""

import json

import numpy as np
import pytest
import torch

import torchppk
from experiments.problems import borehole
from torchppk import GPEmulator
from torchppk_emulators.hyperparameters import _WarpedPosterior

from ..helpers import FILES, close, tensor
from .samples import design, emulator_of, plain_kriging, ringing, rows_for


def test_predictions_are_kriging_on_the_warped_inputs():
    emulator = emulator_of("number", warp=True)
    x, theta = rows_for(emulator, 5)
    runs, kernel = emulator.runs, (emulator.lengthscale, emulator.warp, emulator.runs.mean(0), emulator.nugget)
    mean, left, variance = plain_kriging(runs, emulator.outputs[:, None], torch.cat([x, theta], 1), *kernel)
    joint = emulator.posterior(x, theta)
    close(joint.mean, mean[:, 0], atol=1e-6)
    overfit = (1 + 14 * 3 / 24) ** 2
    close(joint.covariance_matrix, overfit * left * variance, atol=1e-3 * joint.variance.max())
    close(emulator.covar_module(runs).to_dense(), emulator.correlation(runs), atol=1e-12)


def test_the_density_and_its_gradient_match_a_plain_calculation():
    x, ones = tensor(design(15, 2)) - 0.5, torch.ones(15, dtype=torch.float64)
    y, point = tensor(ringing(x.numpy())[:, 9]), tensor([0.3, -0.2, 0.8, -0.4, 0.6, -5.0]).requires_grad_()
    rate, warp, alpha, nugget = point[:2].exp(), point[2:4], point[4].exp(), point[5].exp()
    z = rate * torch.exp(warp * x) / warp
    matrix = (1 + (z[:, None] - z).square() / (2 * alpha)).prod(-1) ** -alpha + nugget * torch.diag(ones)
    inverse = torch.linalg.inv(matrix)
    residual, total = y - inverse.sum(0) @ y / inverse.sum(), rate.sum() / 15**0.5 + nugget
    prior = 2.2 / 15**0.5 * total - 0.2 * total.log() + 2 * warp.square().sum() + point[4] ** 2 / 8
    expected = (matrix.logdet() + inverse.sum().log() + 14 * (residual @ inverse @ residual / 14).log()) / 2 + prior
    value, gradient = _WarpedPosterior(x, y, ones[:, None], ones)(point.detach()[None])
    close(value[0], expected.detach(), rtol=1e-9)
    close(gradient[0], torch.autograd.grad(expected, point)[0], rtol=1e-6)


def test_the_jacobian_is_autograds_and_is_finite_far_outside():
    emulator = emulator_of("curves with controls", warp=True)
    x, theta = rows_for(emulator, 3)
    mean = emulator._mean_at(x)
    close(mean.linearise(theta[:1])[1][0], torch.autograd.functional.jacobian(mean, theta[0]), rtol=1e-5, atol=1e-5)
    assert all(part.isfinite().all() for part in mean.linearise(tensor([[1e6, -1e6], [-1e6, 1e6]])))


def test_a_smooth_simulator_is_warped_and_predicted_better():
    runs, new = tensor(design(80, 8)), tensor(design(300, 8, seed=1))
    chosen, plain = (GPEmulator.fit(None, runs, borehole(runs), warp=warp) for warp in (None, False))
    (mean, variance), truth = chosen.predict(None, new), borehole(new)
    assert chosen.warp is not None and plain.warp is None
    assert (mean - truth).norm() < 0.7 * (plain.predict(None, new).mean - truth).norm()
    assert ((mean - truth).abs() < 1.96 * variance.sqrt()).double().mean() > 0.88


def test_a_sum_of_effects_is_predicted_better():
    def friedman(u):
        return 10 * np.sin(np.pi * u[:, 0] * u[:, 1]) + 20 * (u[:, 2] - 0.5) ** 2 + 10 * u[:, 3] + 5 * u[:, 4]

    def error(runs, warp):
        new = design(300, 5, seed=9)
        emulator = GPEmulator.fit(None, runs, friedman(runs), warp=warp)
        return (emulator.predict(None, new).mean - tensor(friedman(new))).norm().item()

    designs = [design(60, 5, seed) for seed in range(4)]
    assert np.mean([np.log(error(runs, None) / error(runs, False)) for runs in designs]) < np.log(0.8)


def test_a_kink_keeps_the_matern_kernel():
    theta = design(60, 2)
    assert GPEmulator.fit(None, theta, np.abs(theta[:, 0] - 0.4) + theta[:, 1]).warp is None


@pytest.mark.parametrize("warp", [False, True])
def test_a_state_dict_brings_its_own_kernel(warp):
    source, target = emulator_of("vector", warp), emulator_of("vector", not warp)
    target.load_state_dict(source.state_dict())
    rows = rows_for(source, 4)
    close(torch.stack(target.predict(*rows)), torch.stack(source.predict(*rows)), rtol=1e-4, atol=1e-7)


def test_a_warped_emulator_of_version_5_opens():
    expected = json.loads((FILES / "version5-emulator.json").read_text())
    mean, variance = torchppk.load(FILES / "version5-emulator-warped.ppk").predict(None, expected["theta"])
    close(mean, expected["mean"], rtol=1e-5, atol=1e-6)
    close(variance, expected["variance"], rtol=0.05, atol=1e-9)
