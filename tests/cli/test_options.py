"""Each option of calibrate() has a flag."""

import numpy as np
import pandas as pd
import pytest

from ..helpers import close

TIME = np.linspace(0, 3, 24)
LEVEL = 5 * np.exp(-0.7 * TIME) + 0.02 * np.random.default_rng(0).standard_normal(24)
MODEL = """
import torch
def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x[:, 0])
def product(x, theta):
    return theta[0] * theta[1] * torch.exp(-0.7 * x[:, 0])
"""
DECAY = "field.csv --simulator model.py:decay --response level"
BOUNDED = DECAY + " --bounds a=1:9 --bounds k=0.1:3"


@pytest.fixture(autouse=True)
def tables(here):
    pd.DataFrame({"time": TIME, "level": LEVEL}).to_csv("field.csv", index=False)
    (here / "model.py").write_text(MODEL)


def test_a_start_with_open_bounds_gives_valid_json(result_of):
    result = result_of(DECAY + " --start a=1 --start K=1 --bounds k=0:inf")
    close(list(result["theta"].values()), [5, 0.7], rtol=0.01)
    assert list(result["bounds"].values()) == [[None, None], [0, None]]


def test_starts_by_position_and_open_ends(passed):
    options = passed(DECAY + " --start 1,-2 --start 3 --bounds a=:4 --bounds b=-inf: --bounds c=1::log")
    assert options["theta0"] == [1, -2, 3]
    assert options["bounds"] == {"a": (-np.inf, 4), "b": (-np.inf, np.inf), "c": (1, np.inf, "log")}


def test_a_mixture_as_a_prior_settles_what_the_data_cannot(result_of):
    words = "field.csv --simulator model.py:product --response level --bounds a=0.5:4 --bounds b=0.5:9"
    result = result_of(words, "--prior", "a=0.5*norm(1.99, 0.02) + 0.5*norm(2.01, 0.02)")
    close(list(result["theta"].values()), [2, 2.5], atol=0.03)
    assert "from 1.956 to 2.044" in result["notes"][0]


def test_the_forms_of_noise_follow_the_rows_that_are_kept(passed):
    field = pd.DataFrame({"time": TIME, "lot": list("uvw") * 8, "level": LEVEL, "sd": 1 + TIME})
    field.loc[5, "level"] = np.nan
    field.to_csv("field.csv", index=False)
    np.savetxt("covariance.txt", np.diag(np.arange(1.0, 25)))
    flags = " --noise sd --groups LOT --serial time --no-proportional --heavy-tails --covariance covariance.txt"
    options, kept = passed(BOUNDED + flags), field.dropna()
    noise = options["noise"]
    assert list(options["x"]) == ["time"] and list(noise.groups) == list(kept["lot"])
    close(noise.sd[:, 0].tolist(), kept["sd"].tolist(), rtol=1e-12)
    assert noise.covariance.tolist() == np.diag(kept.index + 1.0).tolist()
    assert (noise.serial, noise.proportional, noise.heavy_tails) == ("time", False, True)
    noise = passed(BOUNDED + " --no-serial --proportional")["noise"]
    assert (noise.serial, noise.proportional, noise.sd) == (False, True, None)


def test_what_belongs_to_a_response_goes_by_its_name(passed, here):
    pd.DataFrame({"time": TIME, "level": LEVEL, "flow": -LEVEL}).to_csv("field.csv", index=False)
    (here / "covariance.csv").write_text("flow,level\n4,1\n1,9\n")
    flags = " --response flow --scales Flow=2,level=3 --noise flow=0.2 --noise level=0.1 --covariance covariance.csv"
    options = passed(BOUNDED + flags)
    assert passed(BOUNDED + flags + " --domain time=0:2 --domain Flow:time=0:1")["domain"] == {
        "level": {"time": (0, 2)},
        "flow": {"time": (0, 1)},
    }
    assert options["scales"] == [3, 2] and options["noise"].sd[0].tolist() == [0.1, 0.2]
    assert options["noise"].covariance.tolist() == [[9, 1], [1, 4]]


def test_an_outlier_is_found_by_its_row_in_the_file(result_of):
    level = LEVEL.copy()
    level[[1, 6]] = np.nan, 10 * level[6]
    pd.DataFrame({"time": TIME, "level": level}).to_csv("field.csv", index=False)
    result = result_of(BOUNDED + " --heavy-tails")
    close(result["theta"]["k"], 0.7, rtol=0.02)
    assert "the outliers are in row 8." in result["notes"][-1]


def test_the_measured_domain(passed):
    assert passed(BOUNDED + " --domain measured")["domain"] == "measured"


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--start a=1 --start 2", "every number by name"),
        ("--start a=one", "NAME=VALUE"),
        ("--prior a=1", "NAME=DISTRIBUTION"),
        ("--scales 1,2", "2 numbers for 1 response"),
        ("--domain measured --domain time=0:1", "no other --domain"),
        ("--serial tme", "Did you mean 'time'"),
        ("--output result.csv", "Did you mean --outputs or --out"),
        ("--outputs times.txt", "goes with --runs"),
        ("--along time", "goes with --outputs or --budget"),
        ("--scheduler scheduler.json", "goes with --budget"),
        ("--covariance field.csv", "must be square"),
    ],
)
def test_bad_options_get_one_message(cli, more, message):
    status, out, err = cli("calibrate", *BOUNDED.split(), *more.split())
    assert status != 0 and out == "" and message in err.splitlines()[-1]
