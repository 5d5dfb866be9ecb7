"""Sobol indices against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchppk

from ..helpers import close, tensor

X = np.linspace(0, 2, 12)
NOISE = 0.05


def calibrate(simulator, truth, bounds, **options):
    exact = simulator(tensor(X)[:, None], tensor(truth)).numpy()
    y = exact + NOISE * np.random.default_rng(0).standard_normal(exact.shape)
    return torchppk.calibrate(simulator, X, y, bounds, noise=NOISE, method="ls", **options)


def line(x, theta):
    return theta[0] + theta[1] * x[:, 0]


def shares(*variances):
    return np.array(variances) / sum(variances)


def column(table, name):
    return table[name].tolist()


def test_an_interaction_is_in_the_total_index_alone():
    def simulator(x, theta):
        return theta[0] * x[:, 0] + theta[1] * theta[0] * x[:, 0] ** 2 + theta[2]

    table = calibrate(simulator, [0.5, 0.5, 0], {"a": (-1, 1), "b": (-1, 1), "c": 0}).sensitivity()
    alone, together = np.mean(X**2) / 3, np.mean(X**4) / 9
    assert list(table.index) == ["a", "b"] and table["error"].max() < 0.05
    close(column(table, "first_order"), [alone / (alone + together), 0], atol=0.01)
    close(column(table, "total_order"), [1, together / (alone + together)], atol=0.01)
    close(column(table, "signal_to_noise"), np.sqrt([alone + together, together]) / NOISE, rtol=0.02)


def test_a_prior_and_a_log_scale_give_the_ranges():
    fit = calibrate(line, [1, 2], {"a": (-9, 9), "b": (1, math.e, "log")}, prior={"a": stats.norm(1, 0.5)})
    of_b = (math.e**2 - 1) / 2 - (math.e - 1) ** 2
    close(column(fit.sensitivity(), "total_order"), shares(0.25, of_b * np.mean(X**2)), atol=0.02)


@pytest.mark.parametrize("bounds", [(-1e9, 1e9), (-math.inf, math.inf)])
def test_careless_bounds_give_way_to_a_range_about_the_estimate(bounds):
    fit = calibrate(line, [1, -2], {"a": (0, 30), "b": bounds}, theta0={"a": 1, "b": -1})
    table = fit.sensitivity()
    close(table[["low", "high"]].to_numpy().tolist(), [[0, 30], [10 * fit.theta[1], 0]], atol=0.2)
    close(column(table, "total_order"), shares(30**2, table["low"]["b"] ** 2 * np.mean(X**2)), atol=0.01)


def test_responses_count_alike_whatever_their_units_and_only_where_measured():
    def simulator(x, theta):
        return torch.stack([line(x, theta), 1e3 * theta[1] * x[:, 0]], 1)

    y = simulator(tensor(X)[:, None], [1, 2]).numpy() + np.random.default_rng(0).normal(0, [0.05, 50], (12, 2))
    y[6:, 0] = np.nan
    fit = torchppk.calibrate(simulator, X, pd.DataFrame(y, columns=["small", "large"]), [(0, 3)] * 2, method="ls")
    of_small = shares(1, np.mean(X[:6] ** 2))
    close(column(fit.sensitivity(response="small"), "total_order"), of_small, atol=0.01)
    close(column(fit.sensitivity(), "total_order"), (of_small + [0, 1]) / 2, atol=0.01)
    with pytest.raises(ValueError, match="response is 'medium'"):
        fit.sensitivity(response="medium")
    with pytest.raises(ValueError, match="at least 64"):
        fit.sensitivity(samples=10)


def test_where_the_simulator_fails_is_left_out_with_a_warning():
    fit = calibrate(lambda x, t: line(x, t) + 0 * (2 - t[0]).sqrt(), [1, 2], [(0, 3)] * 2)
    with pytest.warns(torchppk.CalibrationWarning, match="failed in 5.*% of the samples"):
        table = fit.sensitivity(samples=3000)
    close(column(table, "total_order"), shares(4, 9 * np.mean(X**2)), atol=0.02)


def test_one_parameter_causes_all_the_variance(wave_fit):
    close(wave_fit.sensitivity()[["first_order", "total_order"]].to_numpy().tolist(), [[1, 1]], atol=0.02)
