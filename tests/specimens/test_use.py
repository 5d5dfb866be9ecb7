"""Every kind of simulator, the files, the report and the command line, with per."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate

import torchppk

from ..helpers import FILES, close, said
from .samples import BOUNDS, calibrate, coupons, decay

X, Y, TRUTH = coupons(count=4, points=8, noise=0.005, same_times=False)
NEW = {"coupon": [None, "c2"], "t": [0.5, 1.0]}


def in_numpy(x, theta):
    return theta[0] * np.exp(-np.asarray(theta[1]) * np.asarray(x)[:, 0])


def emulator():
    design, t = np.random.default_rng(0).uniform([1, 0.5], [3, 2.5], (25, 2)), np.linspace(0, 2, 21)
    curves = design[:, :1] * np.exp(-design[:, 1:] * t)
    return torchppk.GPEmulator.fit(None, pd.DataFrame(design, columns=list(BOUNDS)), curves, along={"t": t})


@pytest.mark.parametrize(
    "make",
    [
        lambda path: in_numpy,
        lambda path: torchppk.Batched(lambda x, thetas: thetas[:, :1] * torch.exp(-thetas[:, 1:] * x[:, 0])),
        lambda path: emulator(),
        lambda path: torchppk.Expensive(in_numpy, 24, path / "runs.jsonl", along="t", batch=6),
    ],
    ids=["numpy", "batched", "emulator", "expensive"],
)
def test_kinds_of_simulator(make, tmp_path):
    fit = calibrate(X, Y, make(tmp_path), {"size": (1, 3), "rate": (0.5, 2.5)})
    close(fit.theta, TRUTH.T.ravel(), atol=0.06)
    prediction = fit.predict(NEW)
    close(prediction.mean[1], TRUTH[1, 0] * np.exp(-TRUTH[1, 1]), atol=0.02)
    assert (prediction.lower < prediction.upper).all()


def test_a_simulator_that_asks_for_the_column_gets_it():
    fit = calibrate(X, Y, lambda x, t: t["size"] * torch.exp(-t["rate"] * x["t"]) * (1 + (x["coupon"] == "c1")))
    close(fit.theta[:2], TRUTH[:2, 0] / [2, 1], atol=0.06)
    close(fit.predict(X).mean, Y, atol=0.03)
    with pytest.raises(ValueError, match="asks for coupon"):
        fit.predict(NEW)


def test_a_modules_own_parameters():
    class Decay(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.both = torch.nn.Parameter(torch.ones(2))

        def forward(self, x):
            return decay(x, self.both)

    fit = calibrate(X, Y, Decay(), None, {"both": "coupon"})
    close(fit.state_dict("c3")["both"], TRUTH[2], atol=0.05)
    close(fit.state_dict()["both"], TRUTH.mean(0), atol=0.05)
    compiled = torch.compile(Decay(), backend="eager")
    compiled.load_state_dict(calibrate(X, Y, compiled, None, {"both": "coupon"}).state_dict("c3"))


def test_a_solver_starts_at_each_specimens_first_time():
    def solver(x, theta):
        rate = float(theta[1])
        return integrate.odeint(lambda y, t: -rate * y, float(theta[0]), np.asarray(x)[:, 0], rtol=1e-9)[:, 0]

    x, y, truth = coupons(count=3, points=8, noise=0.003)
    x["t"] += np.repeat([0, 1, 2], 8)
    close(calibrate(x, y, solver).theta, truth.T.ravel(), atol=0.03)


def test_each_specimen_is_a_series_of_its_own():
    def tank(x, theta):
        return theta[0] * np.cumsum(np.asarray(x)[:, 0])

    rng, gains = np.random.default_rng(0), np.array([1.0, 1.5, 2.0])
    rain = rng.integers(0, 3, (3, 12)).astype(float)
    x = pd.DataFrame({"coupon": np.repeat([1, 2, 3], 12), "rain": rain.ravel()})
    y = (gains[:, None] * rain.cumsum(1)).ravel() + 0.05 * rng.normal(size=36)
    fit = calibrate(x, y, tank, [(0, 5)], {0: "coupon"}, domain="measured")
    close(fit.theta, gains, atol=0.02)
    close(fit.predict(x).mean, y, atol=0.2)


def test_several_responses_with_gaps():
    y = np.c_[Y, 100 * Y**2 + np.random.default_rng(0).normal(size=len(Y))]
    y[::3, 1] = np.nan
    fit = calibrate(X, y, lambda x, theta: torch.stack([decay(x, theta), 100 * decay(x, theta) ** 2], 1))
    close(fit.theta, TRUTH.T.ravel(), atol=0.06)
    assert fit.predict(NEW).upper.shape == (2, 2)


def test_an_emulators_error_widens_the_mean():
    t = np.linspace(0, 1, 10)
    x, rng = {"coupon": np.repeat(range(30), 10), "t": np.tile(t, 30)}, np.random.default_rng(0)
    y = np.sin(3 * (rng.normal(0.5, 0.005, (30, 1)) + t)).ravel() + 0.002 * rng.normal(size=300)
    design = np.array([[0.0], [0.1], [0.2], [0.8], [0.9], [1.0]])
    rough = torchppk.GPEmulator.fit(None, design, np.sin(3 * (design + t)), along={"t": t}, warp=False)
    exact, emulated = (
        calibrate(x, y, simulator, [(0, 1)], {0: "coupon"}).population().iloc[0]
        for simulator in (lambda x, theta: torch.sin(3 * (theta[0] + x[:, 0])), rough)
    )
    assert emulated["mean_high"] - emulated["mean_low"] > 3 * (exact["mean_high"] - exact["mean_low"])
    assert emulated["mean_low"] < 0.5 < emulated["mean_high"]


@pytest.mark.parametrize("same_times", [True, False])
def test_the_specimens_share_their_calls(same_times):
    def calls_for(count):
        calls = []
        calibrate(*coupons(count, same_times=same_times)[:2], lambda x, theta: calls.append(1) or decay(x, theta))
        return len(calls)

    assert calls_for(30) < 1.5 * calls_for(5)


def test_an_array_names_its_column_by_position():
    x = np.c_[X["t"], X["coupon"].str[1:].astype(int)]
    fit = calibrate(x, Y, per={"size": 1, "rate": 1})
    assert fit.names[:2] == ["size[1]", "size[2]"]
    close(fit.predict(x).mean, Y, atol=0.03)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X.assign(coupon="c1"), Y, {}, "One specimen shows no spread"),
        (X, np.ma.masked_where(X["coupon"] == "c2", Y), {}, "coupon 'c2' has no measurement"),
        (X, Y, {"per": {"size": "cupon"}}, "column 'cupon', which x does not have. Did you mean 'coupon'"),
        (X, Y, {"per": {"sise": "coupon"}}, "'sise', which is not a parameter"),
        (X, Y, {"per": {"size": "coupon", "rate": "t"}}, "one column must name"),
        (X, Y, {"per": "coupon"}, "per must map"),
        (X, Y, {"bounds": {"size": 2, "rate": (0, 3)}}, "holds fixed"),
        (X.assign(coupon=[None, *X["coupon"][1:]]), Y, {}, "row 0 .* has no coupon"),
        (X, Y, {"method": "ko"}, "leave method"),
        (X, Y, {"noise": torchppk.Noise(serial="t")}, "leave other forms of noise out"),
        (X, Y, {"simulator": lambda x, t: t[2] * decay(x, t), "bounds": BOUNDS | {"gain": (1, 2)}}, "change in gain"),
        (X[::4], Y[::4], {}, "too few measurements"),
    ],
)
def test_bad_input_is_explained(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(x, y, **options)


@pytest.fixture(scope="module")
def fit():
    return calibrate(X.replace("c1", "<b>=c1"), Y)


def test_mistakes_with_a_fit_are_explained(fit):
    with pytest.raises(ValueError, match="'c9' was not measured.*give None"):
        fit.predict({"coupon": "c9", "t": 1})
    with pytest.raises(ValueError, match="column 'coupon'"):
        fit.predict({"t": 1})
    with pytest.raises(ValueError, match="for a fit of one θ"):
        fit.sensitivity()


def test_compare_does_not_ignore_per():
    with pytest.raises(ValueError, match="compare takes none"):
        torchppk.compare(decay, X, Y, BOUNDS, per={"size": "coupon"})


def test_a_prediction_beyond_every_specimen_warns(fit):
    with pytest.warns(torchppk.CalibrationWarning, match="extrapolates: t"):
        fit.predict({"coupon": [None, "c2"], "t": 9.0})
    with warnings.catch_warnings():
        warnings.simplefilter("error", torchppk.CalibrationWarning)
        fit.predict({"coupon": "c2", "t": X["t"]})


def test_estimates_where_the_runs_do_not_go_warn():
    design, t = np.random.default_rng(0).uniform([1, 0.5], [3, 2.5], (200, 2)), np.linspace(0, 2, 21)
    design = design[np.abs(design[:, 0] - TRUTH[0, 0]) > 0.25]
    holed = torchppk.GPEmulator.fit(None, design, design[:, :1] * np.exp(-design[:, 1:] * t), along={"t": t})
    assert said(calibrate(X, Y, holed), "the runs avoid, in size")


def test_estimates_among_failed_runs_warn():
    design, t = np.random.default_rng(0).uniform([1, 0.5], [3, 2.5], (60, 2)), np.linspace(0, 2, 21)
    curves = design[:, :1] * np.exp(-design[:, 1:] * t)
    curves[np.linalg.norm(design - TRUTH[0], axis=1).argsort()[:4], 10:] = np.nan
    assert said(calibrate(X, Y, torchppk.GPEmulator.fit(None, design, curves, along={"t": t})), "specimens lie among")


def test_saving_and_loading(fit, tmp_path):
    fit.save(tmp_path / "fit")
    bare = torchppk.load(tmp_path / "fit")
    assert str(bare) == str(fit) and bare.population(0.8).equals(fit.population(0.8))
    with pytest.raises(ValueError, match="simulator="):
        bare.predict(NEW)
    bare.save(tmp_path / "again")
    close(torchppk.load(tmp_path / "again", decay).predict(NEW).upper, fit.predict(NEW).upper, rtol=1e-6)


def test_the_sample_of_version_5_opens():
    expected, fit = (
        json.loads((FILES / "version5-specimens.json").read_text()),
        torchppk.load(FILES / "version5-specimens.ppk"),
    )
    close(fit.population().to_numpy(copy=True), expected["population"], rtol=1e-12)
    close(fit.interval(), expected["interval"], rtol=1e-12)
    close(fit.predict(NEW).mean, expected["mean"], rtol=1e-4)


def test_the_summary_leads_with_the_population_and_stays_short(fit):
    many = str(calibrate(*coupons(count=40, points=5)[:2])).splitlines()
    assert many[2].startswith("population") and len(many) < 16 and "c2 " in str(fit)


def test_the_report(fit, tmp_path):
    fit.report(tmp_path)
    page, table = (tmp_path / "report.html").read_text(), pd.read_csv(tmp_path / "predictions.csv")
    assert "<b>" not in page and {"size of each specimen", "y against t"} <= set(re.findall('alt="([^"]*)"', page))
    assert len(table) == len(X) and set(table["coupon"]) == {"<b>=c1", "c2", "c3", "c4"}


def test_the_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.assign(y=Y).to_csv("field.csv", index=False)
    (tmp_path / "m.py").write_text("def f(x, theta): return theta[0] * (-theta[1] * x[:, 0]).exp()\n")
    (tmp_path / "new.csv").write_text("coupon,t\n,1\nc2,1\n")
    words = "calibrate field.csv --simulator m.py:f --response y --bounds size=1:3 --bounds rate=0:3 --json"
    words = words.split()
    assert "--per" in " ".join(json.loads(cli(*words)[1])["warnings"])
    status, out, err = cli(*words, "--per", "size=coupon", "--per", "rate=coupon", "--out", "out")
    assert status == 0 and "coupon: specimens" in err
    close(json.loads(out)["population"]["size"]["mean"], TRUTH[:, 0].mean(), atol=0.03)
    assert cli("predict", "out/fit.ppk", "new.csv", "--simulator", "m.py:f", "--out", "p.csv")[0] == 0
    new, seen = pd.read_csv("p.csv").eval("y_upper - y_lower")
    assert new > 5 * seen
