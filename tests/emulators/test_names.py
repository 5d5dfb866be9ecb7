"""The shared rules for names, missing values, labels and dates."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch

from torchppk_emulators.shared.arrays import as_tensor, marked_missing
from torchppk_emulators.shared.codings import choose_codings, encode, restore_coding
from torchppk_emulators.shared.names import arrange, match_keys, match_names


def numbers(values):
    return as_tensor(values, "values", "cpu", gaps=True).numpy()


@pytest.mark.parametrize(
    "values",
    [
        {"B": 2.0, "FlowRate": 1.0, "spare": 9.0},
        pd.Series({" b": 2.0, "flow_rate": 1.0}),
        pd.DataFrame({"b": [2.0], "note": ["text"], "FLOW  RATE": [1.0]}),
        {"b": np.array([2.0]), "flow rate": 1.0},
        {"b": torch.tensor(2.0), "flow rate": 1},
        np.array([(2.0, 1.0)], dtype=[("b", float), ("flow_rate", float)]),
    ],
)
def test_whatever_has_names_is_put_in_order(values):
    assert numbers(arrange(values, ["flow rate", "b"], "values")).ravel().tolist() == [1, 2]


def test_an_exact_name_wins_and_an_unclear_one_is_refused():
    assert match_names(["T", "t"], ["t", "T"], "x") == [1, 0]
    with pytest.raises(ValueError, match="unclear"):
        match_names(["Rate", "RATE"], ["rate"], "x")


def test_positions_serve_only_if_allowed_and_no_name_matches():
    assert numbers(arrange({"u": 1, "v": 2}, ["a", "b"], "theta", by_position=True)).tolist() == [1, 2]
    with pytest.raises(ValueError, match="no column 'a'"):
        arrange({"u": 1, "v": 2}, ["a", "b"], "theta")
    with pytest.raises(ValueError, match="no column 'a'"):
        arrange({"b": 1, "v": 2}, ["a", "b"], "theta", by_position=True)


def test_keys_may_leave_names_out_but_not_add_any():
    assert match_keys({"RATE": 1}, ["size", "rate"], "prior", "a parameter") == {"rate": 1}
    with pytest.raises(ValueError, match="'rote', which is not a parameter. Did you mean 'rate'"):
        match_keys({"rote": 1}, ["size", "rate"], "prior", "a parameter")


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([1, -999, 3], -999),
        list(np.ma.masked_equal([1.0, -999, 3], -999)),
        {"y": np.ma.masked_equal([1, -999, 3], -999)},
        [1, pd.NA, 3],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.array([1, pd.NA, 3], dtype="Float64"),
        pd.DataFrame({"y": [1, pd.NA, 3]}),
    ],
)
def test_a_marked_value_is_missing(values):
    np.testing.assert_array_equal(numbers(values).ravel(), [1, np.nan, 3])
    assert marked_missing(values).ravel().tolist() == [False, True, False]
    with pytest.raises(ValueError, match="row 1"):
        as_tensor(values, "values", "cpu")


@pytest.mark.parametrize(
    ("column", "expected", "meaning"),
    [
        (["tin", "iron", "lead"], [2, 0, 1], "iron = 0, lead = 1, tin = 2"),
        (pd.Categorical(["high", "low", "high"], ["low", "mid", "high"]), [2, 0, 2], "low = 0, mid = 1, high = 2"),
        (pd.Categorical([10, 30, 20]), [10, 30, 20], None),
        (["1.5", "2", "1e3"], [1.5, 2, 1000], None),
        (["2021-03-05", "2021-02-27", "2021-03-01 12:00"], [6, 0, 2.5], "days since 2021-02-27"),
        ([datetime.date(2020, 2, 28), datetime.date(2020, 3, 1)], [0, 2], "days since 2020-02-28"),
        (pd.period_range("2021-01", periods=3, freq="M"), [0, 31, 59], "days since 2021-01-01"),
        (  # the clocks go forward in between
            pd.to_datetime(["2021-03-28 00:00", "2021-03-28 06:00"]).tz_localize("Europe/Paris"),
            [0, 5],
            "hours since 2021-03-28 00:00:00+01:00",
        ),
        (np.array([90, 600], "timedelta64[s]"), [1.5, 10], "minutes, from 0"),
    ],
)
def test_labels_and_times_become_numbers(column, expected, meaning):
    table = pd.DataFrame({"c": column})
    coding = restore_coding(choose_codings(table)[0].record())
    assert numbers(encode(table, [coding]))[:, 0].tolist() == expected
    assert coding.meaning() == meaning
    assert numbers(encode(pd.Series(coding.decode(expected)), [coding]))[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1.5", "n/a", "2"], "holds 'n/a'"),
        (["1,5", "2,5"], "convert text such as '1,5'"),
        (["03/04/2021", "04/04/2021"], "numbers or dates"),
        (["Steel", "steel ", "tin"], "Spell them alike"),
        (["2021-02-30", "2021-03-01"], "cannot be read"),
    ],
)
def test_text_that_is_probably_a_slip_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        choose_codings(pd.DataFrame({"c": column}))
