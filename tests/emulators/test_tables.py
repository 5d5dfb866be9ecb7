"""The layouts that runs come in, failed runs, names and limits."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchppk import CalibrationWarning, GPEmulator
from torchppk_emulators.run_tables import read_runs

from ..helpers import close, tensor
from .samples import TIMES, design, emulator_of, ringing

THETA = design(12, 2)
CURVES = ringing(THETA)


def read(x, theta, y, along=None):
    return read_runs(x, theta, y, along, torch.device("cpu"))


def long_table(loads=(1.0, 2.0, 4.0)):
    """Each θ at each load, shuffled, with the time before the load."""
    rows = [(t, load, *THETA[i], load * CURVES[i, j]) for i in range(12) for load in loads for j, t in enumerate(TIMES)]
    return pd.DataFrame(rows, columns=["t", "load", "a", "b", "y"]).sample(frac=1, random_state=0)


def read_long(table, along=None):
    return read(table[["t", "load"]], table[["a", "b"]], table["y"], along)


def test_a_long_table_is_the_same_as_its_curves():
    table = long_table()
    emulator = GPEmulator.fit(table[["t", "load"]], table[["a", "b"]], table["y"])
    assert (emulator.run_count, emulator.along_columns, emulator.run_columns) == (36, [0], [1])
    assert emulator.names == ["t", "load", "a", "b"]
    close(emulator.control_ranges, [[0, 2], [1, 4]])
    close(emulator.predict(table[["t", "load"]].to_numpy(), table[["a", "b"]]).mean, table["y"].tolist(), atol=1e-4)
    assert read_long(table, along=False).grid is None


def test_a_long_table_of_a_field_has_all_its_coordinates_along():
    points = design(40, 2, seed=3)
    x, theta = np.tile(points, (12, 1)), THETA.repeat(40, 0)
    runs = read(x, theta, (x * theta).sum(1))
    assert runs.along_columns == [0, 1] and runs.x.shape == (12, 0)
    close(runs.outputs, runs.theta @ runs.grid.T, atol=1e-14)


def test_a_few_levels_or_unrelated_rows_are_no_grid():
    assert read(np.tile([0.0, 1, 2], 12), THETA.repeat(3, 0), np.arange(36.0)).grid is None
    assert read(design(72, 1), THETA.repeat(6, 0), np.arange(72.0)).grid is None


def test_runs_that_stopped_early_or_were_repeated_in_a_long_table():
    table = long_table(loads=[1.0])
    first = table["a"] == THETA[0, 0]
    cut_short = read_long(table[~(first & (table["t"] > 1))])
    assert (len(cut_short.y), cut_short.failed, int(cut_short.y.isnan().sum())) == (12, 0, 10)
    assert len(read_long(pd.concat([table, table[first]])).y) == 12
    assert len(read_long(pd.concat([table, table[first].assign(y=0.5)])).y) == 13


@pytest.mark.parametrize("container", [np.array, tensor, pd.DataFrame, np.ma.masked_invalid, np.ndarray.tolist])
def test_failed_runs_are_left_out_and_counted(container):
    y = CURVES.copy()
    y[2, 5], y[7] = np.inf, np.nan
    runs = read(None, THETA, container(y), TIMES)
    assert runs.failed == 1 and runs.outputs.isnan().nonzero().tolist() == [[2, 5]]
    close(runs.outputs.nan_to_num(CURVES[2, 5]), np.delete(CURVES, 7, 0))


def test_a_masked_output_is_a_failed_run_and_is_reported():
    y = np.ma.array(CURVES[:, 5], mask=np.arange(12) == 3)
    with pytest.warns(CalibrationWarning, match="1 of 12 runs"):
        assert GPEmulator.fit(None, THETA, y).failed_runs == 1


def test_grid_points_that_are_empty_or_listed_twice_cost_no_run():
    runs = read(None, THETA, np.c_[CURVES, CURVES[:, 4], np.full(12, np.nan)], np.r_[TIMES, TIMES[4], 9.0])
    assert runs.failed == 0
    close(runs.grid[:, 0], TIMES)


def test_each_axis_of_y_may_have_its_own_coordinate():
    depth = np.array([0.0, 1, 3])
    runs = read(None, THETA, CURVES[..., None] + depth, {"t": TIMES, "depth": depth})
    close(runs.outputs, tensor(ringing(THETA, runs.grid[:, 0].numpy())) + runs.grid[:, 1])


@pytest.mark.parametrize(
    ("x", "y", "along", "message"),
    [
        (None, CURVES.T, TIMES, "Transpose y"),
        (None, CURVES[..., None], None, "Give the grid"),
        (None, CURVES, "t", "must hold the grid's points"),
        (None, CURVES, {"t": TIMES, "z": [0, 1]}, r"lengths \(21, 2\)"),
        (None, CURVES, design(21, 5), "at most 4"),
        (None, CURVES, TIMES.round(), "twice, with different outputs"),
        (None, np.nan * CURVES, TIMES, "Another 12 have missing"),
        (pd.DataFrame({"t": THETA[:, 0]}), CURVES, {"t": TIMES}, "both a column of x"),
    ],
)
def test_bad_layouts_are_refused(x, y, along, message):
    with pytest.raises(ValueError, match=message):
        read(x, THETA, y, along)


def test_the_limits_are_stated(monkeypatch):
    with pytest.raises(ValueError, match="10,001 runs are more than"):
        read(None, np.arange(10_001.0), np.arange(10_001.0))
    monkeypatch.setattr("torchppk_emulators.run_tables.MAX_OUTPUTS", 250)
    with pytest.raises(ValueError, match="252 numbers"):
        read(None, THETA, CURVES, TIMES)


def test_names_match_whatever_the_case_order_or_spacing():
    x = pd.DataFrame({"Wind speed": design(12, 1, seed=2)[:, 0]})
    emulator = GPEmulator.fit(x, pd.DataFrame(THETA + 1, columns=["a", "b"]), CURVES, along={"t": TIMES}, log=["B"])
    expected = emulator([[0.5, 1.2]], [1.3, 1.6])
    assert emulator.log == [1]
    close(emulator(pd.Series({"T": 1.2, "wind_speed": 0.5}), pd.Series({"B": 1.6, "a": 1.3})), expected)
    close(emulator({"t": [1.2], "WindSpeed": 0.5}, {"b": tensor(1.6), "a": 1.3}), expected)
    with pytest.raises(ValueError, match="no column 'b'"):
        emulator([[0.5, 1.2]], pd.Series({"a": 1.3, "c": 1.6}))


def test_labels_and_dates_are_controls_too():
    days = pd.date_range("2021-03-01", periods=21)
    metal = pd.DataFrame({"metal": ["steel", "brass"] * 6})
    emulator = GPEmulator.fit(metal, THETA, CURVES, along={"day": days})
    close(emulator(pd.DataFrame({"day": days[[4]], "metal": "brass"}), THETA[1]), CURVES[1, [4]], atol=1e-5)


def test_a_masked_setting_has_no_prediction():
    mean = emulator_of("curve").predict(np.ma.array([0.5, 0.7], mask=[False, True]), [0.5, 0.5]).mean
    assert mean.isnan().tolist() == [False, True]
