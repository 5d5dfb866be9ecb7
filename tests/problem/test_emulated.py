"""Calibration through an emulator of curves or of several responses."""

import numpy as np
import pandas as pd
import torch

import torchppk
from torchppk.problem.simulator.emulated import EmulatorCaller

from ..emulators.samples import TIMES, emulator_of, ringing
from ..helpers import close, covers, tensor


def test_curves_are_calibrated_between_their_grid_points():
    truth, t = np.array([[0.4, 0.6]]), TIMES[:-1] + 0.04
    y = ringing(truth, t)[0] + 0.005 * np.random.default_rng(0).normal(size=len(t))
    fit = torchppk.calibrate(emulator_of("curve"), pd.DataFrame({"T": t}), y, progress=False)
    assert covers(fit.interval(), tensor(truth[0])) and (fit.interval().diff() < 0.05).all()


def test_parameters_and_responses_follow_the_problems_order():
    emulator, x, theta = emulator_of("vector"), torch.zeros(1, 0, dtype=torch.float64), tensor([[0.3, 0.8]])
    whole, part = EmulatorCaller(emulator, x, [], ["a", "b"]), EmulatorCaller(emulator, x, [], ["B", "A"])
    part.select([2, 0])
    assert (part.outputs, part.responses) == (2, ["area", "peak"])
    close(part.at(x, lambda: None)(theta.flip(1)), whole.at(x, lambda: None)(theta)[..., [2, 0]])
    expected = whole.draw_errors(8, np.random.default_rng(0)).at_runs(x, theta)[..., [2, 0]]
    errors, loads = part.draw_errors(8, np.random.default_rng(0)), tensor([[[1.0, -3.0]]])
    close(errors.at_runs(x, theta.flip(1)), expected)
    close(errors.summed(errors.prepare(x), theta.flip(1), loads), (expected * loads).sum(2), atol=1e-8)
