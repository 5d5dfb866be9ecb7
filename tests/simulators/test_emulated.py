"""Calibration through an emulator of curves or of several responses."""

import numpy as np
import pandas as pd
import torch

import torchppk
from torchppk.problem.parameters import ParameterSpace
from torchppk.simulators.derivatives import by_forward_mode
from torchppk.simulators.emulated import EmulatorAdapter
from torchppk.simulators.simulator import Simulator

from ..emulators.samples import TIMES, design, emulator_of, features, loaded, ringing
from ..helpers import close, covers, tensor


def test_curves_are_calibrated_between_their_grid_points():
    truth, t = np.array([[0.4, 0.6]]), TIMES[:-1] + 0.04
    y = ringing(truth, t)[0] + 0.005 * np.random.default_rng(0).normal(size=len(t))
    fit = torchppk.calibrate(emulator_of("curve"), pd.DataFrame({"T": t}), y, progress=False)
    assert covers(fit.interval(), tensor(truth[0])) and (fit.interval().diff() < 0.05).all()


def test_parameters_and_responses_follow_the_problems_order():
    emulator, x, theta = emulator_of("vector"), torch.zeros(1, 0, dtype=torch.float64), tensor([[0.3, 0.8]])
    whole, part = EmulatorAdapter(emulator, x, [], ["a", "b"]), EmulatorAdapter(emulator, x, [], ["B", "A"])
    part.select([2, 0])
    assert (part.outputs, part.responses) == (2, ["area", "peak"])
    close(part.at(x, lambda: None)(theta.flip(1)), whole.at(x, lambda: None)(theta)[..., [2, 0]])
    expected = whole.draw_errors(8, np.random.default_rng(0)).at_runs(x, theta)[..., [2, 0]]
    errors, loads = part.draw_errors(8, np.random.default_rng(0)), tensor([[[1.0, -3.0]]])
    close(errors.at_runs(x, theta.flip(1)), expected)
    close(errors.summed(errors.prepare(x), theta.flip(1), loads), (expected * loads).sum(2), atol=1e-8)


def test_an_emulators_own_jacobian_is_autograds():
    theta, load = pd.DataFrame(design(20, 3) + 0.1, columns=["a", "b", "c"]), design(20, 1, seed=1)
    curves = loaded(load, theta.to_numpy()[:, :2]) * theta["c"].to_numpy()[:, None, None]
    emulator = torchppk.GPEmulator.fit(load, theta, curves, along=TIMES, log=["b"], nugget=1e-6)
    space = ParameterSpace({"c": (0.2, 1, "log"), "a": 0.5, "b": (0.2, 1)}, torch.device("cpu"))
    x, points = tensor(design(5, 2)), space.from_cube(tensor(design(3, 2))).requires_grad_()
    adapter = EmulatorAdapter(emulator, x, ["load", "t"], space.names)
    evaluator = Simulator([adapter], space, x, tensor([2.0, 50.0])).at(x)
    found, expected = evaluator._own_jacobian(points), by_forward_mode(evaluator.outputs, points)
    for ours, plain in zip(found, expected, strict=True):
        close(ours, plain, atol=1e-8)
        slopes = [torch.autograd.grad(each.square().sum(), points, retain_graph=True)[0] for each in (ours, plain)]
        close(*slopes, rtol=1e-6, atol=1e-8)


def test_the_short_search_for_large_emulators_gives_a_like_interval(monkeypatch):
    def interval():
        y = features(np.array([[0.45, 0.25]])).to_numpy()[0]
        bounds = {"a": (0.3, 0.6), "b": (0.1, 0.4)}
        fit = torchppk.calibrate(emulator_of("vector"), None, y, bounds, noise=[0.2, 120, 0.4], progress=False)
        return fit.interval()

    thorough = interval()
    monkeypatch.setattr("torchppk.inference.refitting._LARGE_WORK", 0)
    short = interval()
    assert not short.equal(thorough) and ((short - thorough).abs() < 0.05 * thorough.diff()).all()
