"""Runs that fail in part, and curves on their own steps."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchppk
from torchppk import GPEmulator

from ..helpers import FILES, close, covers, said, tensor
from .samples import TIMES, design, features, plain_kriging, ringing

pytestmark = pytest.mark.filterwarnings("ignore::torchppk.CalibrationWarning")

THETA, NEW = design(40, 2), 0.1 + 0.8 * design(200, 2, seed=3)
TRUTH = np.array([[0.6, 0.4]])


def with_gaps(y, share=0.2):
    return np.where(np.random.default_rng(1).random(y.shape) < share, np.nan, y)


def calibrate(emulator, theta=TRUTH):
    y = ringing(theta)[0] + 0.01 * np.random.default_rng(2).standard_normal(len(TIMES))
    return torchppk.calibrate(emulator, {"t": TIMES}, y, progress=False)


def test_each_output_is_kriged_from_the_runs_that_have_it():
    runs, y, lengthscale = tensor(THETA), tensor(with_gaps(ringing(THETA)[:, 1::5])), tensor([0.7, 0.5])
    emulator = GPEmulator(runs, y, 0, lengthscale, 1e-13)
    predicted, check = emulator.predict(None, NEW), emulator.leave_one_out()
    assert check.mean.isnan().equal(y.isnan())
    for j, column in enumerate(y.T):
        known = column.isfinite().nonzero()[:, 0]
        mean, left, variance = plain_kriging(runs[known], column[known, None], tensor(NEW), lengthscale)
        close(predicted.mean[:, j], mean[:, 0], atol=1e-7)
        close(predicted.variance[:, j].mean(), (left.diagonal() * variance).mean(), rtol=0.5)
        left_out, _, _ = plain_kriging(runs[known[1:]], column[known[1:], None], runs[known[:1]], lengthscale)
        close(check.mean[known[0], j], left_out[0, 0], atol=1e-7)


def test_unlike_responses_keep_their_own_processes(tmp_path):
    y = features(THETA)
    emulator = GPEmulator.fit(None, THETA, pd.DataFrame(with_gaps(y.to_numpy()), columns=y.columns))
    errors = emulator.predict(None, NEW).mean - tensor(features(NEW).to_numpy())
    assert emulator.form == "separate" and (errors.std(0) < 0.02 * tensor(y.std().to_numpy())).all()
    emulator.save(tmp_path / "gaps.ppk")
    loaded = torchppk.load(tmp_path / "gaps.ppk")
    close(loaded.predict(None, NEW).variance, emulator.predict(None, NEW).variance, rtol=1e-5)


def test_a_saved_emulator_with_failures_still_opens():
    emulator = torchppk.load(FILES / "version4-emulator-gaps.ppk")
    assert emulator.failed_runs == 1 and emulator.outputs.isnan().any()
    close(emulator.failed_inputs, THETA[:1])
    close(
        torch.stack(emulator.predict([0.9], TRUTH[0])), json.loads((FILES / "version4-emulator.json").read_text()), 1e-5
    )


def test_the_summary_counts_what_was_used_and_the_report_is_drawn(tmp_path):
    y = ringing(THETA)
    y[:10, 15:], y[10] = np.nan, np.nan
    fit = calibrate(GPEmulator.fit(None, THETA, y, along={"t": TIMES}))
    assert "29 whole, 10 in part and 1 not at all: 759 of 840 outputs" in repr(fit)
    assert covers(fit.interval(), tensor(TRUTH[0])) and not said(fit, "among failures")
    fit.report(tmp_path / "report.html")
    assert "leave-one-out RMSE nan" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("first_lost", [0, 12])
def test_an_estimate_among_failures_is_warned_of(first_lost):
    y = ringing(THETA)
    y[np.linalg.norm(THETA - TRUTH, axis=1).argsort()[:5], first_lost:] = np.nan
    emulator = GPEmulator.fit(None, THETA, y, along={"t": TIMES})
    assert said(calibrate(emulator), "among failures")
    assert not said(calibrate(emulator, np.array([[0.15, 0.85]])), "among failures")


def test_a_response_that_hardly_any_run_gives_is_named():
    y = features(THETA)
    y.loc[3:, "lag"] = np.nan
    with pytest.raises(ValueError, match="'lag' is missing or infinite in all but 3"):
        GPEmulator.fit(None, THETA, y)


def own_steps():
    """Unsorted steps. The first run stops early."""
    rng = np.random.default_rng(4)
    steps = [np.r_[2, 0, rng.uniform(0, 2, 100 + run)] for run in range(len(THETA))]
    steps[0] = steps[0][steps[0] < 1]
    return steps, [ringing(theta[None], own)[0] for theta, own in zip(THETA, steps, strict=True)]


@pytest.mark.parametrize("layout", ["lists", "long table"])
def test_curves_on_their_own_steps(layout):
    steps, curves = own_steps()
    if layout == "lists":
        emulator = GPEmulator.fit(None, THETA, [*curves[:-1], None], along={"t": list(map(torch.tensor, steps))})
    else:
        emulator = GPEmulator.fit(np.hstack(steps), THETA.repeat(list(map(len, steps)), 0), np.hstack(curves))
    assert (emulator.failed_runs, int(emulator.outputs.isnan().any(1).sum())) == (layout == "lists", 1)
    close(emulator(TIMES, NEW), ringing(NEW), atol=0.02)  # on a common grid the largest error is 0.013


def test_steps_that_do_not_go_with_their_curves_are_refused():
    steps, curves = own_steps()
    with pytest.raises(ValueError, match="steps of 39 runs, but y has 40"):
        GPEmulator.fit(None, THETA, curves, along={"t": steps[1:]})
    with pytest.raises(ValueError, match=r"y\[0\] has the shape"):
        GPEmulator.fit(None, THETA, curves[::-1], along={"t": steps})
