"""The simulator gets the columns that it means, be they numbers, labels or dates."""

import io

import numpy as np
import pandas as pd
import pytest

from ..helpers import close

RNG = np.random.default_rng(0)
TIME = np.tile(np.linspace(0, 3, 12), 2)
NOISE = 0.01 * RNG.standard_normal(24)
METAL = np.repeat(["tin", "lead"], 12)
MODEL = """
import torch
def by_position(x, theta):
    return torch.exp(-theta[0] * x[:, 0])
def in_order(x, theta):
    if (x[:, 0].diff() < 0).any():
        raise ValueError("time must rise")
    return by_position(x, theta)
def by_name(x, theta):
    return (1 + (x["metal"] == "tin")) * torch.exp(-theta["k"] * x["Time"])
"""
FIT = "field.csv --response level --bounds k=0.1:3 --simulator model.py:"


@pytest.fixture(autouse=True)
def model(here):
    (here / "model.py").write_text(MODEL)


def write_field(size=1, **columns):
    pd.DataFrame({**columns, "level": size * np.exp(-0.7 * TIME) + NOISE}).to_csv("field.csv", index=False)


@pytest.mark.parametrize(("spare", "function"), [(np.roll(TIME, 5), "in_order"), (1.2, "by_position")])
def test_a_spare_first_column_is_refused(cli, spare, function):
    write_field(humidity=spare, time=TIME)
    status, out, err = cli("calibrate", *(FIT + function).split(), "--method", "ls")
    assert (status, out) == (1, "") and "no use of 'time'" in err and "--control" in err.splitlines()[-1]


def test_a_spare_column_elsewhere_does_no_harm_unless_it_fits_as_well(result_of):
    write_field(time=TIME, humidity=np.roll(TIME, 5), minutes=1.5 * TIME)
    result = result_of(FIT + "by_position --method ls")
    close(result["theta"]["k"], 0.7, rtol=0.02)
    (doubt,) = [sentence for sentence in result["warnings"] if "--control" in sentence]
    assert "'minutes'" in doubt and "x[:, 0] = time" in result["notes"][0]


def test_labels_reach_the_simulator_and_the_prediction(cli, result_of, here):
    write_field(1 + (METAL == "tin"), metal=METAL, time=TIME, remark="fine")
    result = result_of(FIT + "by_name --save fit.ppk")
    close(result["theta"]["k"], 0.7, rtol=0.02)
    (here / "new.txt").write_text("1 Tin\n1 lead\n")
    out = cli("predict", "fit.ppk", "new.txt", "--columns", "time,metal", "--simulator", "model.py:by_name")[1]
    predicted = pd.read_csv(io.StringIO(out))
    assert predicted["metal"].tolist() == ["tin", "lead"]
    close(predicted["level_mean"].tolist(), np.exp(-0.7) * np.array([2, 1]), rtol=0.03)


def test_a_series_of_dates(cli, result_of, here):
    days = pd.Timestamp("2024-02-12") + pd.to_timedelta(TIME, unit="D")
    write_field(day=days.strftime("%d/%m/%Y %H:%M"))
    result = result_of(FIT + "by_position --save fit.ppk --domain day=2024-02-12:2024-02-14T12:00")
    close(result["theta"]["k"], 0.7, rtol=0.02)
    (here / "new.csv").write_text("Day\n2024-02-13\n")
    out = cli("predict", "fit.ppk", "new.csv", "--simulator", "model.py:by_position")[1]
    predicted = pd.read_csv(io.StringIO(out))
    assert predicted["day"][0].startswith("2024-02-13")
    close(predicted["level_mean"][0], np.exp(-0.7), rtol=0.03)


def test_a_design_on_labels_and_dates_is_filled_in_and_calibrated(cli, result_of):
    design = "design --domain metal=tin,lead --domain day=2024-02-12:2024-02-15 --bounds k=0.3:1.2 --budget 50"
    runs = pd.read_csv(io.StringIO(cli(*design.split())[1]), parse_dates=["day"])
    time = (runs["day"] - pd.Timestamp("2024-02-12")) / pd.Timedelta(days=1)
    assert (time.min(), time.max()) == (0, 3) and runs["metal"].value_counts().tolist() == [25, 25]
    runs.assign(level=(1 + (runs["metal"] == "tin")) * np.exp(-runs["k"] * time)).to_csv("runs.csv", index=False)
    days = pd.Timestamp("2024-02-12") + pd.to_timedelta(TIME, unit="D")
    write_field(1 + (METAL == "tin"), Metal=METAL, day=days.round("s"))
    close(
        result_of("field.csv --runs runs.csv --response level --control metal --control day")["theta"]["k"], 0.7, 0.03
    )


def test_a_control_spelt_two_ways_is_not_taken_for_no_control(cli):
    write_field(time=TIME)
    pd.DataFrame({"t": TIME, "k": RNG.random(24), "level": TIME}).to_csv("runs.csv", index=False)
    status, _, err = cli("calibrate", "field.csv", "--runs", "runs.csv", "--response", "level")
    assert status == 1 and "No column is in both tables" in err
