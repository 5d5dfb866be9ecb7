"""Names, missing values, labels and dates, from the arguments to the prediction and through a saved file."""

import collections

import numpy as np
import pandas as pd
import pytest
import torch

import torchppk

from ..helpers import BOUNDS, TRUTH, close, decay, decay_data, said
from .posing import pose, reloaded, values_at

X, Y = decay_data(16)
T = X[:, 0].numpy()
NOISE = 0.01 * np.random.default_rng(0).standard_normal((16, 2))
SPECIES = pd.DataFrame({"product": 1 - np.exp(-0.7 * T), "feed": np.exp(-0.7 * T)}) + NOISE
Pair = collections.namedtuple("Pair", ["feed", "product"])


def feed(x, theta):
    return torch.exp(-theta[0] * x[:, 0])


def as_frame(x, theta):
    left = np.exp(-theta[0] * x[:, 0])
    return pd.DataFrame({"Feed": left, "note": "fine", "Product": 1 - left})


def test_responses_keep_the_order_of_y(tmp_path):
    fit = torchppk.calibrate(as_frame, T, SPECIES, {"k": (0.01, 3)}, scales={"FEED": 1, "product": 2})
    close(fit.theta, [0.7], atol=0.02)
    close(fit.loss.problem.data.scale, [2, 1])
    close(reloaded(fit, tmp_path, as_frame).predict([0.0]).mean, [[0, 1]], atol=0.02)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x, theta: {"feed": feed(x, theta), "product": 1 - feed(x, theta)},
        lambda x, theta: Pair(feed(x, theta), 1 - feed(x, theta)),
        lambda x, theta: {name: column.to_numpy() for name, column in as_frame(x, theta).items()},
        [lambda x, theta: as_frame(x, theta)["Feed"], lambda x, theta: 1 - feed(x, theta)],
        {"feed": feed, "product": lambda x, theta: 1 - feed(x, theta)},
    ],
)
def test_every_form_of_output_is_matched(simulator):
    problem = pose(simulator, T, SPECIES, [(0, 3)])
    close(values_at(problem, [0.7]), (SPECIES - NOISE).to_numpy(), atol=1e-12)


def test_outputs_that_match_in_part_are_refused():
    with pytest.raises(ValueError, match="no column 'products'.*Did you mean 'Product'"):
        pose(as_frame, T, SPECIES.rename(columns={"product": "products"}), [(0, 3)])


@pytest.mark.parametrize(
    ("simulator", "batched"),
    [
        (lambda x, theta: theta["Scale"] * torch.exp(-theta["rate"] * x["t"]), True),
        (lambda x, theta: theta[1] * torch.exp(-theta["rate"] * x[:, "t"]), True),
        (lambda x, theta: theta["scale"] * np.exp(-theta["rate"] * x["t"].astype(float)), False),
        (lambda x, theta: [theta["scale"] * np.exp(-theta["rate"] * row["t"]) for row in x], False),
    ],
)
def test_a_simulator_may_ask_for_names(simulator, batched):
    problem = pose(simulator, {"u": T[::-1], "t": T}, Y, BOUNDS)
    close(values_at(problem, TRUTH), decay(X, TRUTH)[:, None], atol=1e-12)
    assert problem.simulator.batched == problem.simulator.differentiator.autograd == batched


def test_a_simulator_that_asks_for_none_gets_plain_arguments():
    def strict(x, theta):
        seen.update([type(x), type(theta)])
        return decay(x, theta)

    seen = set()
    pose(strict, pd.DataFrame({"t": T}), Y, BOUNDS)
    assert seen == {torch.Tensor}


def test_a_name_that_does_not_exist():
    with pytest.raises(ValueError, match=r"theta\['rat'\].*Did you mean 'rate'"):
        pose(lambda x, theta: theta["rat"] * x[:, 0], X, Y, BOUNDS)


def test_bounds_and_controls_against_an_emulator():
    runs = pd.DataFrame(np.random.default_rng(0).uniform(0, 3, (12, 4)), columns=["t", "u", "a", "k"])
    emulator = torchppk.GPEmulator.fit(runs[["t", "u"]], runs[["a", "k"]], runs @ [1, 2, 3, 4])
    x = pd.DataFrame({"U": T**2 / 3, "spare": "text", "T": T})
    problem = pose(emulator, x, Y, {"K": (1, 2)})
    assert problem.space.names == ["K", "a"]
    close(values_at(problem, [1.5, 2.0])[:, 0], emulator(x, {"a": 2.0, "k": 1.5}), atol=1e-8)
    with pytest.raises(ValueError, match="'b', which is not a parameter"):
        pose(emulator, x, Y, {"K": (1, 2), "b": (1, 2)})
    with pytest.raises(ValueError, match="column 'T' is not numeric"):
        pose(emulator, x.assign(T=pd.date_range("2021", periods=16)), Y)


def test_a_quadrature_made_from_a_dict_keeps_its_names():
    rule = torchppk.Quadrature.gauss({"U": (10, 20), "t": (0, 3)}, 3)
    problem = pose(decay, {"t": T, "u": 10 + T}, Y, BOUNDS, quadrature=rule)
    close(problem.quadrature.nodes.mean(0), [1.5, 15], atol=1e-12)
    assert [axis.high for axis in problem.domain.axes] == [3, 20]


def test_rows_with_names_are_paired_by_them_and_a_shuffled_index_is_doubted():
    table = pd.DataFrame({"t": T, "y": Y.numpy()})
    named = table.rename(index="sample {}".format)
    close(pose(decay, named[["t"]][::-1], named.y, BOUNDS).data.x, X)
    assert said(torchppk.calibrate(decay, table[["t"]][::-1], table.y, BOUNDS, method="ls"), "paired by position")


def test_masked_rows_are_left_out_of_the_data_and_the_domain():
    x, y = np.ma.array(T, copy=True), np.ma.array(Y.numpy(), copy=True)
    x[5], y[[0, 9]] = np.ma.masked, np.ma.masked
    kept = ~(x.mask | y.mask)
    fit, expected = torchppk.calibrate(decay, x, y, BOUNDS), torchppk.calibrate(decay, T[kept], Y[kept], BOUNDS)
    close(fit.theta, expected.theta, rtol=1e-8)
    assert fit.to_dict()["remarks"]["missing"].startswith("3 of 16")


SIZES, RATES = np.arange(1.0, 6), np.array([0.5, 0.5, 0.5, 0.5, 0.8])
CODES, TIMES = np.repeat(range(5), 8), np.tile(np.linspace(0, 4, 8), 5)
BY_KIND = SIZES[CODES] * np.exp(-RATES[CODES] * TIMES) + 0.01 * np.random.default_rng(2).standard_normal(40)


def by_kind(x, theta):
    return SIZES[x[:, 1].astype(int)] * np.exp(-theta[0] * x[:, 0])


def test_labels_are_levels_that_all_weigh_the_same(tmp_path):
    x = pd.DataFrame({"t": TIMES, "metal": np.array(["brass", "iron", "lead", "tin", "zinc"])[CODES]})
    fit = reloaded(torchppk.calibrate(by_kind, x, BY_KIND, {"k": (0, 2)}), tmp_path, by_kind)
    t, k = np.linspace(0.002, 3.998, 1000)[:, None, None], np.linspace(0.5, 0.8, 301)
    misfit = (SIZES[:, None] * (np.exp(-RATES[:, None] * t) - np.exp(-k * t))) ** 2
    close(fit.theta, [k[misfit.sum((0, 1)).argmin()]], atol=0.005)
    assert "brass = 0, iron = 1" in str(fit)
    for row in ({"Metal": "Zinc", "t": 1}, pd.Series({"metal": "zinc", "t": 1.0}), [1, "zinc"], [1.0, 4]):
        close(fit.predict(row).mean, [5 * np.exp(-0.8)], atol=0.1)
    with pytest.raises(ValueError, match="no level 'zink'. Did you mean 'zinc'"):
        fit.predict([1, "zink"])
    with pytest.warns(torchppk.CalibrationWarning, match="off its levels"):
        fit.predict(torch.tensor([1.0, 2.5]))


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x, theta: torch.where(x["metal"] == "tin", theta[0], 0.0) + (x["metal"] != "iron"),
        lambda x, theta: np.where(x["metal"] == "tin", theta[0], 0.0) + (x["metal"] != "iron"),
        lambda x, theta: [float(theta[0]) * (metal == "tin") + (metal != "iron") for metal in x["metal"]],
        lambda x, theta: [theta[0].astype(float) * (row["metal"] == "tin") + [0, 1, 1][row["metal"]] for row in x],
    ],
)
def test_a_simulator_may_compare_with_a_label(simulator):
    problem = pose(
        simulator, {"metal": ["tin", "iron", "lead"] * 2}, np.arange(6.0), [(0, 9)], {"metal": ["tin", "iron"]}
    )
    close(values_at(problem, [5.0])[:3, 0], [6, 0, 1], atol=1e-12)
    assert problem.domain.axes[0].levels == (0, 2)


@pytest.mark.parametrize(
    ("simulator", "domain", "levels"),
    [
        (by_kind, None, 5),
        (by_kind, [(0, 4), (0, 4)], 5),
        (lambda x, theta: torch.from_numpy(SIZES)[x[:, 1].round().long()] * feed(x, theta), None, 5),
        (lambda x, theta: [dict(enumerate(SIZES))[code] * np.exp(-theta[0] * t) for t, code in x], None, 5),
        (lambda x, theta: (1 + (x[:, 1] == 3)) * feed(x, theta), None, 5),
        (lambda x, theta: (1 + x[:, 1]) * feed(x, theta), None, 0),
        (lambda x, theta: (x[:, 1] - 2).relu() * feed(x, theta), None, 0),
        (lambda x, theta: torch.exp(-3000 * theta[0] * x[:, 1]), None, 0),
        (feed, None, 0),
    ],
)
def test_whole_numbers_are_levels_if_the_simulator_has_nothing_between(simulator, domain, levels):
    problem = pose(simulator, np.c_[TIMES, CODES], BY_KIND, [(0, 2)], domain)
    assert len(problem.domain.axes[1].levels) == levels
    assert ("levels" in problem.remarks()) == bool(levels)


def test_dates_count_from_the_first(tmp_path):
    dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(T, "D")
    fit = torchppk.calibrate(decay, pd.DataFrame({"day": dates}), Y, BOUNDS, {"day": ("2021-03-01", dates[-1])})
    close(fit.theta, torchppk.calibrate(decay, X, Y, BOUNDS).theta, rtol=1e-6)
    again = reloaded(fit, tmp_path, decay)
    assert "days since 2021-03-01" in str(again)
    for when in ("2021-03-02 12:00", pd.DataFrame({"Day": [pd.Timestamp("2021-03-02 12:00")]})):
        close(again.predict(when).mean, fit.predict([1.5]).mean, rtol=1e-10)


@pytest.mark.parametrize(
    "y", [{"b": 1.0, "a": 3.0}, pd.Series({"B": 1.0, "A": 3.0}), pd.DataFrame({"b": [0.9, 1.1], "a": [3.0, pd.NA]})]
)
def test_with_no_controls_each_value_is_a_response(y):
    def simulator(x, theta):
        assert x is None
        return pd.Series({"a": theta["p"] + theta["q"], "b": theta["p"] - theta["q"]})

    problem = pose(simulator, None, y, {"p": (0, 3), "q": (0, 3)})
    close(values_at(problem, [2.0, 1.0])[0], [1, 3], atol=1e-12)
    assert problem.weights.tolist() == [[1, 1]]
    with pytest.raises(ValueError, match="3 free parameter"):
        pose(simulator, None, [1.0, 3.0], {"p": (0, 3), "q": (0, 3), "r": (0, 1)})
