"""Measurements and parameters as users really have them."""

import numpy as np
import pytest
import torch

import torchppk
from experiments.problems import EXACT, WAVE

from ..helpers import BOUNDS, TRUTH, close, covers, decay, decay_data, tensor


def test_replicates_give_the_noise():
    x = torch.linspace(0, 5, 12).double().repeat(20)[:, None]
    y = WAVE.reality(x) + 0.2 * tensor(np.random.default_rng(0).standard_normal(240))
    fit = torchppk.calibrate(WAVE.simulator, x, y, WAVE.bounds)
    close(fit.theta, WAVE.theta, atol=2e-3)
    close(fit.noise, [0.2], rtol=0.1)
    assert fit.to_dict()["settings"] == 12


def test_known_unequal_errors_are_used():
    x, y = decay_data(60, noise=0)
    sd = tensor([0.01, 2.0] * 30)
    y = y + sd * tensor(np.random.default_rng(0).standard_normal(60))
    told, untold = (torchppk.calibrate(decay, x, y, BOUNDS, noise=noise) for noise in (sd, None))
    close(told.theta, TRUTH, rtol=0.01)
    assert covers(told.interval(), TRUTH) and (10 * told.interval().diff() < untold.interval().diff()).all()


def two_responses(x, theta):
    return torch.stack([1e-6 * torch.exp(-theta[0] * x[:, 0]), 1e5 * theta[1] * (1 + x[:, 0])], 1)


@pytest.mark.parametrize("simulator", [two_responses, [lambda x, t, j=j: two_responses(x, t)[:, j] for j in range(2)]])
def test_several_responses_with_gaps(simulator):
    x = torch.linspace(0, 3, 40).double()[:, None]
    y = two_responses(x, TRUTH) + tensor([5e-9, 2e4]) * tensor(np.random.default_rng(0).standard_normal((40, 2)))
    y[:, 1] += 2e5 * (x[:, 0] - 1.8)  # a discrepancy that is orthogonal to 1 + x
    y[::3, 0] = y[1::4, 1] = torch.nan
    fit = torchppk.calibrate(simulator, x, y, BOUNDS)
    close(fit.theta, TRUTH, rtol=0.01)
    close(fit.noise, [5e-9, 2e4], rtol=0.4)
    prediction = fit.predict([3.0])
    close(prediction.mean, two_responses(x[-1:], TRUTH) + tensor([0, 2.4e5]), rtol=0.03)
    assert covers(fit.interval(0.99), TRUTH) and prediction.band("discrepancy")[0][0, 1] > 1e5


def test_scales_say_how_responses_trade_off():
    x = torch.linspace(1, 2, 10).double()[:, None]
    fit = torchppk.calibrate(lambda x, t: t[0] * x.repeat(1, 2), x, x * tensor([1, 2]), [(0, 3)], scales=[1, 2])
    close(fit.theta, [(1 + 2 / 4) / (1 + 1 / 4)], rtol=1e-3)


def test_a_fixed_parameter():
    fit = torchppk.calibrate(decay, *decay_data(), {"rate": (0, 3), "scale": 5})
    close(fit.theta, TRUTH, rtol=0.005)
    assert fit.interval()[1].tolist() == [5, 5] and not fit.covariance()[1].any() and "fixed" in str(fit)


def test_a_log_scale_finds_a_tiny_value_in_a_huge_range():
    x, y = decay_data()
    fit = torchppk.calibrate(decay, x * 1e6, y, {"rate": (1e-10, 1e2, "log"), "scale": (1, 10)})
    close(fit.theta, [7e-7, 5], rtol=0.01)
    assert covers(fit.interval(0.99), tensor([7e-7, 5]))


@pytest.mark.parametrize(
    ("x_map", "theta_map", "y_map"),
    [((1e-9, 0), (1e9, 0), (1e-9, 0)), ((1e9, 0), (1e-9, 0), (1e9, 0)), ((1, 1e7), (1, 1e6), (1, 1e7))],
)
def test_units_and_offsets_do_not_change_the_answer(wave_fit, x_map, theta_map, y_map):
    def out(value, mapping):
        return value * mapping[0] + mapping[1]

    def back(value, mapping):
        return (value - mapping[1]) / mapping[0]

    x, y = WAVE.sample(30, 0)
    fit = torchppk.calibrate(
        lambda x, t: out(WAVE.simulator(back(x, x_map), back(t, theta_map)), y_map),
        out(x, x_map),
        out(y, y_map),
        [(out(0, theta_map), out(3, theta_map))],
        [(out(0, x_map), out(5, x_map))],
    )
    close(back(fit.theta, theta_map), wave_fit.theta, atol=2e-6)
    close(back(fit.interval(), theta_map), wave_fit.interval(), atol=1e-4)
    close(back(fit.predict(out(x, x_map)).mean, y_map), wave_fit.predict(x).mean, atol=1e-4)
    assert fit.warnings == []


def test_noise_is_not_mistaken_for_a_discrepancy():
    noises = torch.cat([EXACT.calibrate(15, seed).noise for seed in range(8)])
    close(noises, [EXACT.sigma] * 8, rtol=0.6)
