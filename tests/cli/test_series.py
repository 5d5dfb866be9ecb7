"""Rows that have no measurement, for a simulator that remembers the rows before."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import torchppk

from ..helpers import close

MODEL = """
import numpy as np
from scipy.signal import lfilter

def lake(x, theta):
    return lfilter([theta[0]], [1, theta[0] - 1], x["rain"])

def two(x, theta):
    return np.column_stack([lake(x, theta), 2 * lake(x, theta)])

def pointwise(x, theta):
    return theta[0] * np.asarray(x["rain"])

def cooling(x, theta):
    time = np.asarray(x["rain"])
    return np.exp(-theta[0] * (time - time[0]))
"""
RATE, DAYS = 0.05, 60
RANDOM = np.random.default_rng(0)
RAIN = RANDOM.gamma(2, 2, DAYS).round()  # so that some days are alike
FLOW = lfilter([RATE], [1, RATE - 1], RAIN) + 0.002 * RANDOM.standard_normal(DAYS)
UNMEASURED = np.isin(np.arange(DAYS), [*range(15), 30, 31, 58, 59])
MEASURED = " --domain measured"


def command(simulator="lake"):
    return f"field.csv --simulator model.py:{simulator} --response flow --bounds rate=0.01:0.9"


@pytest.fixture
def table(here):
    (here / "model.py").write_text(MODEL)
    return pd.DataFrame({"rain": RAIN, "flow": np.where(UNMEASURED, np.nan, FLOW)})


def write(table):
    table.to_csv("field.csv", index=False)


@pytest.mark.parametrize("more", ["", MEASURED])
def test_a_warm_up_and_gaps_reach_the_simulator(result_of, table, more):
    table.loc[40, "flow"] += 1
    write(table)
    result = result_of(command() + more + " --heavy-tails")
    close(result["theta"]["rate"], RATE, rtol=0.005)
    assert result["measurements"] == 41 and result["outliers"] == [40]
    assert "the outliers are in row 42." in result["notes"][-1] and "Left out" not in " ".join(result["notes"])


@pytest.mark.parametrize("domain", [None, "measured"])
def test_they_reach_it_from_python_too(domain):
    def lake(x, theta):
        return lfilter([theta[0]], [1, theta[0] - 1], x[:, 0])

    fit = torchppk.calibrate(lake, RAIN, np.ma.array(FLOW, mask=UNMEASURED), [(0.01, 0.9)], domain)
    close(fit.theta, [RATE], rtol=0.005)


def test_several_responses_with_errors_and_groups(result_of, table):
    table["level"] = 2 * table["flow"].where(table.index != 20)
    table["sd"] = np.where(UNMEASURED | (table.index == 25), np.nan, 0.004)
    table["gauge"] = np.where(UNMEASURED | (table.index == 26), "", np.where(table.index < 40, "old", "new"))
    write(table)
    result = result_of(command("two") + " --response level --noise sd --groups gauge")
    close(result["theta"]["rate"], RATE, rtol=0.005)
    assert result["measurements"] == 2 * 39 - 1


@pytest.mark.parametrize("covered", [np.ones(DAYS, dtype=bool), ~UNMEASURED], ids=["every row", "the measured rows"])
def test_a_covariance_stays_with_its_rows(passed, table, covered):
    covariance = np.diag(np.arange(1.0, DAYS + 1)) + 0.5
    np.savetxt("covariance.txt", covariance[np.ix_(covered, covered)])
    write(table)
    given = passed(command() + " --covariance covariance.txt")["noise"].covariance
    close(given[np.ix_(~UNMEASURED, ~UNMEASURED)], covariance[np.ix_(~UNMEASURED, ~UNMEASURED)])


@pytest.mark.parametrize("more", ["", MEASURED + " --budget 10 --journal runs.jsonl"])
def test_a_selected_series_is_whole(passed, table, more):
    write(pd.concat([table.assign(site="up"), table.assign(site="down", rain=RAIN + 1)]))
    given = passed(command() + " --where site=down" + more)
    assert given["x"]["rain"].tolist() == (RAIN + 1).tolist() and given["y"].index[0] == DAYS + 2
    assert given["y"]["flow"].isna().tolist() == UNMEASURED.tolist()


@pytest.mark.parametrize("more", ["", MEASURED])
def test_a_series_may_not_lack_a_control(cli, table, more):
    table.loc[20, "rain"] = np.nan
    write(table)
    status, _, err = cli("calibrate", *(command() + more).split())
    assert status == 1 and "row 22 of field.csv has no rain" in err


def test_a_footnote_is_no_part_of_a_series(passed, table, here):
    text = table.set_index(pd.date_range("2024-01-01", periods=DAYS, name="date")).to_csv()
    (here / "field.csv").write_text(text + "Source: the water board\n")
    assert passed(command() + MEASURED)["x"]["rain"].tolist() == RAIN.tolist()


def test_an_empty_row_in_a_series_is_pointed_out(passed, table, capsys):
    table.loc[5, "rain"] = np.nan
    write(table)
    assert len(passed(command())["x"]) == DAYS - 1
    assert "straight on across row 7 of field.csv" in capsys.readouterr().err


@pytest.mark.parametrize("more", ["", MEASURED])
def test_rows_that_stand_alone_are_left_out(passed, table, more):
    table.loc[20, "rain"] = np.nan
    write(table)
    assert passed(command("pointwise") + more)["y"].index.tolist() == (table.dropna().index + 2).tolist()


def test_a_solver_starts_from_an_unmeasured_first_row(result_of, table):
    time = np.arange(20.0)
    flow = np.exp(-0.2 * time) + 0.001 * np.random.default_rng(1).standard_normal(20)
    write(pd.DataFrame({"rain": np.where(time == 9, np.nan, time), "flow": np.where(time < 3, np.nan, flow)}))
    result = result_of(command("cooling"))
    close(result["theta"]["rate"], 0.2, rtol=0.01)
    assert "lack a control (row 11)" in result["notes"][-1]


def test_predictions_of_a_series_keep_its_order_and_need_every_row(cli, table):
    write(table)
    assert cli("calibrate", *(command() + MEASURED + " --out results").split())[0] == 0
    assert pd.read_csv("results/predictions.csv")["row"].is_monotonic_increasing
    predict = "predict results/fit.ppk field.csv --simulator model.py:lake --out predicted.csv"
    assert cli(*predict.split())[0] == 0
    close(pd.read_csv("predicted.csv")["flow_mean"].to_numpy().copy(), FLOW, atol=0.02)
    table.loc[20, "rain"] = np.nan
    write(table)
    status, _, error = cli(*predict.split())
    assert status and "row 22" in error and "none can be left out" in error
