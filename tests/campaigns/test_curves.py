"""Runs that give a curve, a field or a vector."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torchppk
from torchppk import Expensive
from torchppk.campaigns.acquisition import _main_shapes, _most_telling
from torchppk.campaigns.runs import Output, choose_grid, on_one_grid
from torchppk.problem.axes import Axis

from ..helpers import close, covers

T = np.linspace(0, 3, 10)


def noisy(values, sd=0.01):
    return values + sd * np.random.default_rng(0).normal(size=np.shape(values))


def test_one_call_gives_a_whole_curve_at_one_setting_of_the_rest(tmp_path):
    calls = []

    def cooling(x, theta):
        calls.append((len(set(x["start"])), bool((np.diff(x["t"]) > 0).all())))
        return x["start"] * np.exp(-theta["rate"] * x["t"])

    x = pd.DataFrame({"t": np.tile(T, 3), "start": np.repeat([2.0, 3.1, 4.0], 10)})
    y = noisy(x.start * np.exp(-0.7 * x.t))
    expensive = Expensive(cooling, 16, tmp_path / "journal", along="t", initial=12, batch=4)
    fit = torchppk.calibrate(expensive, x, y, {"rate": (0.1, 2)})
    assert calls == [(1, True)] * 16
    close(fit.theta, [0.7], atol=0.01)
    assert covers(fit.interval(), 0.7)
    assert json.loads((tmp_path / "journal").read_text().splitlines()[0])["inputs"] == ["start", "rate"]


def test_the_curves_whose_errors_move_theta_are_chosen_and_none_twice():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(1000, 6, 2)) @ rng.normal(size=(2, 8)) + 0.01 * rng.normal(size=(1000, 6, 8))
    errors[:, 1] = errors[:, 4]
    errors[:, 0] *= 100  # large, but of no consequence
    draws = 3 * errors[:, 4].mean(1) + errors[:, 2].mean(1)
    shapes = _main_shapes(torch.tensor(errors - errors.mean(0)))
    assert _most_telling(torch.tensor(draws[:, None]), shapes, 2) in ([1, 2], [4, 2])


def test_a_field(tmp_path):
    def plate(x, theta):
        return np.exp(-theta[0] * x[:, 0]) * np.cos(x[:, 1])

    x = np.random.default_rng(1).uniform(0, 1, (30, 2))
    expensive = Expensive(plate, 8, tmp_path / "journal", along=["x2", "x1"], initial=8)
    close(torchppk.calibrate(expensive, x, noisy(plate(x, [0.7]), 0.002), [(0.1, 2)]).theta, [0.7], atol=0.01)


def test_a_measured_domain_gives_a_function_with_a_memory_all_its_rows(tmp_path):
    def reservoir(x, theta):
        assert np.array_equal(x, table)
        return lfilter([1], [1, -theta[0]], x["rain"])

    table = pd.DataFrame({"rain": np.random.default_rng(2).exponential(size=25), "day": np.arange(25.0), "area": 3.0})
    y = noisy(lfilter([1], [1, -0.6], table.rain))
    expensive = Expensive(reservoir, 10, tmp_path / "journal", initial=10)
    close(torchppk.calibrate(expensive, table, y, [(0.3, 0.8)], "measured").theta, [0.6], atol=0.003)
    with pytest.raises(ValueError, match="other rows of x"):
        torchppk.calibrate(expensive, table[::-1], y, [(0.3, 0.8)], "measured")
    with pytest.raises(ValueError, match="rows of x that all differ"):
        torchppk.calibrate(expensive, table.rain.round(), y, [(0.3, 0.8)], "measured")


def test_no_controls(tmp_path):
    def features(x, theta):
        assert x is None
        return {"sum": theta["a"] + theta["b"], "product": theta["a"] * theta["b"], "decay": np.exp(-theta["a"])}

    y = pd.DataFrame({"decay": [np.exp(-0.5)], "sum": [2.0], "product": [0.75]})
    expensive = Expensive(features, 16, tmp_path / "journal", initial=12, batch=4)
    fit = torchppk.calibrate(expensive, None, y, {"a": (0, 1), "b": (1, 2)}, noise=0.01)
    close(fit.theta, [0.5, 1.5], atol=0.01)
    assert fit.runs["finished"] == 16


@pytest.mark.parametrize(
    ("along", "message"), [("time", "not a control"), ({"t": [0, 1]}, "need 0 to 3"), ({"t": 1}, "must list")]
)
def test_along_is_checked_before_any_run(along, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        torchppk.calibrate(Expensive(max, 8, tmp_path / "journal", along=along), pd.DataFrame({"t": T}), T, [(0, 1)])
    assert not (tmp_path / "journal").exists()


def test_a_series_is_asked_for_as_measured_and_a_sparse_curve_in_between_too():
    days = np.arange(30.0)[:, None]
    np.testing.assert_array_equal(choose_grid(days[::-1], [Axis(0, 29)], 0), days)
    grid = choose_grid(np.array([[0.3], [1.0], [4.0]]), [Axis(0, 5)], 0)[:, 0]
    assert {0, 0.3, 1, 4, 5} <= set(grid) and np.diff(grid).min() > 0 and np.diff(grid).max() <= 0.05 + 1e-12


@pytest.mark.parametrize(("columns", "error"), [(1, 1e-4), (2, 5e-3)])
def test_runs_with_their_own_steps_are_carried_over_to_one_grid(columns, error):
    def truth(points):
        return np.sin(points.sum(1, keepdims=True))

    rng = np.random.default_rng(0)
    grids = [rng.uniform(0, 1, (count, columns)) for count in (300, 400)]
    grid, values = on_one_grid([Output(truth(points), points) for points in grids])
    assert len(grid) > 390 and abs(values - truth(grid)).max() < error
