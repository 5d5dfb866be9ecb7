import io
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchppk
from experiments.problems import LINE, PARK, PROBLEMS, TUO_WU, WAVE, WIDE
from torchppk import progress

from .helpers import BOUNDS, TRUTH, close, decay, decay_data, tensor


def test_the_known_targets():
    close(
        torch.cat([p.theta for p in (WAVE, PARK, TUO_WU, LINE)]),
        [0.37169, 0.91361, 0.28665, -0.17893, 3.56528],
        atol=2e-5,
    )


@pytest.mark.parametrize(
    ("name", "n", "rmse"),
    [("wave", 6, 0.0047), ("park", 20, 0.058), ("tuo-wu", 15, 0.0131), ("line", 10, 0.0111), ("exact", 15, 0.229)],
)
def test_accuracy_on_the_benchmark(name, n, rmse):
    problem = PROBLEMS[name]
    errors = torch.stack([problem.calibrate(n, seed).theta - problem.theta for seed in range(8)])
    assert errors.square().sum(1).mean().sqrt() < 1.7 * rmse


def test_ten_parameters_and_eight_controls():
    close(WIDE.calibrate(150, 0).theta, WIDE.theta, atol=0.1)


def test_the_same_seed_gives_the_same_result(wave_fit):
    again = WAVE.calibrate(30, 0)
    assert again.theta.equal(wave_fit.theta) and again.interval().equal(wave_fit.interval())


def test_the_summary_and_the_rivals(wave_fit):
    assert abs(wave_fit.rivals[0, 0] - 1.861) < 0.02
    text = str(wave_fit)
    assert all(word in text for word in ("rate", "0.37", "95% interval", "rival minimum", "No warnings"))
    assert "<table>" in wave_fit._repr_html_()


def test_lists_arrays_frames_and_float32_agree():
    x, y = decay_data()
    expected = torchppk.calibrate(decay, x, y, BOUNDS).theta
    forms = [
        (x[:, 0].tolist(), y.tolist()),
        (x.numpy()[::-1], y.numpy()[::-1, None]),
        (pd.DataFrame({"time": x[:, 0]}), pd.Series(y, name="level")),
        (x.float().requires_grad_(), y.float()),
    ]
    for form in forms:
        close(torchppk.calibrate(decay, *form, list(BOUNDS.values())).theta, expected, rtol=1e-5)


def test_new_settings_are_matched_by_name():
    x, y = PARK.sample(20, 0)
    frame = pd.DataFrame(x.numpy(), columns=list("abcd"))
    fit = torchppk.calibrate(PARK.simulator, frame, y, PARK.bounds)
    expected = fit.predict(x).mean
    close(fit.predict(frame[list("dcba")].assign(note="text")).mean, expected)
    close(fit.predict(x[0]).mean, expected[:1], rtol=1e-10)
    with pytest.raises(ValueError, match="no column 'd'"):
        fit.predict(frame[list("abc")])


X, Y = decay_data(10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:-1]}, "x has 10 rows but y has 9"),
        ({"y": Y.index_fill(0, torch.tensor(4), torch.nan)}, "y has NaN at row 4"),
        ({"x": X.index_fill(0, torch.tensor(2), torch.inf)}, "x has an infinite value at row 2"),
        ({"x": X[None]}, "x must have shape"),
        ({"x": pd.DataFrame({"when": ["a"] * 10})}, "column 'when' is not numeric"),
        ({"x": X[:3], "y": Y[:3]}, "Too few points"),
        ({"bounds": {"rate": (3, 0), "scale": (1, 10)}}, r"bounds\['rate'\] is reversed"),
        ({"bounds": None}, "bounds must be"),
        ({"bounds": [(0, 1, "log"), (1, 2)]}, "above 0"),
        ({"bounds": [(0, 1)]}, "IndexError"),
        ({"domain": [(3, 0)]}, "domain.*reversed"),
        ({"domain": [(0, 3), (0, 1)]}, "domain has 2 entries"),
        ({"simulator": lambda x, theta: theta.sum()}, "must return shape"),
        ({"simulator": lambda x, theta: x[:, 0] * torch.nan}, "NaN"),
        ({"method": "pkk"}, "Did you mean"),
        ({"method": "ls", "eta": 2}, "belong to method 'ppk'"),
        ({"eta": -1}, "eta must be"),
        ({"lam": 0}, "lam must be"),
        ({"noise": [1, 2]}, "noise must be"),
        ({"seed": -1}, "seed must be"),
        ({"device": "nowhere"}, "device 'nowhere'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        torchppk.calibrate(**{"simulator": decay, "x": X, "y": Y, "bounds": BOUNDS, **change})


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_in_any_grad_mode(mode):
    with mode():
        fit = torchppk.calibrate(decay, *decay_data(), BOUNDS)
        close(fit.interval().mean(1), TRUTH, rtol=0.02)
        close(fit.predict(tensor([0.0])).lower, [5.0], atol=0.1)
    assert fit.derivatives == "autograd"


def test_long_work_shows_a_bar_unless_told_not_to(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    for shown in (True, False):
        monkeypatch.setattr(sys, "stderr", io.StringIO())
        torchppk.calibrate(decay, X, Y, BOUNDS, progress=shown)
        assert ("Minimising the loss" in sys.stderr.getvalue()) == shown


def test_doubts_are_also_python_warnings():
    with pytest.warns(torchppk.CalibrationWarning, match="upper bound"):
        fit = torchppk.calibrate(decay, X, Y, {"rate": (0, 0.5), "scale": (1, 10)})
    with pytest.warns(torchppk.CalibrationWarning, match="extrapolates"):
        fit.predict([9.0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torchppk.calibrate(decay, X, Y, BOUNDS).predict(np.array([1.0])).band()


def test_the_first_use_prints_no_warning():
    script = "import torchppk; torchppk.ProjectedKernel, torchppk.calibrate"
    done = subprocess.run([sys.executable, "-W", "always", "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_no_global_state_changes(tmp_path):
    script = """
import multiprocessing, random, sys, threading, matplotlib, numpy, torch
def state():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(), random.getstate(),
            numpy.random.get_state()[1].tolist(), numpy.geterr(), matplotlib.get_backend(auto_select=False),
            torch.is_grad_enabled(), threading.active_count(), multiprocessing.get_start_method(True))
before = state()
import torchppk.cli
assert torchppk.cli.main(["demo", "--out", sys.argv[1]]) == 0
assert state() == before and "matplotlib.pyplot" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path], check=False).returncode == 0
