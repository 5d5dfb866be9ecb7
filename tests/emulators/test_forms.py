"""Runs that give curves, fields and vectors."""

import numpy as np
import pytest
import torch

from experiments.curves import BallDrop
from torchppk import GPEmulator

from ..helpers import close, tensor
from .samples import LAYOUTS, TIMES, design, emulator_of, features, loaded, plain_kriging, ringing, rows_for, unlike


def test_the_shared_form_is_kriging_of_each_output_with_one_correlation():
    emulator, new = emulator_of("curve"), tensor(design(3, 2, seed=1))
    assert emulator.form == "shared"
    mean, left, between = plain_kriging(emulator.runs, emulator.outputs, new, emulator.lengthscale)
    joint = emulator.posterior(np.tile(TIMES, 3), new.repeat_interleave(len(TIMES), 0))
    close(joint.mean, mean.flatten(), atol=1e-5)
    expected = torch.kron(left, between.contiguous())
    close(joint.covariance_matrix, expected, atol=1e-3 * expected.max())


def test_separate_responses_are_each_their_own_emulator():
    emulator, new = emulator_of("vector"), design(40, 2, seed=1).clip(0.1, 0.9)
    assert (emulator.form, emulator.response_names) == ("separate", ["peak", "lag", "area"])
    predicted = emulator.predict(None, new).mean
    for j, lengthscale in enumerate(emulator.lengthscale):
        alone = GPEmulator(emulator.runs, emulator.outputs[:, j], 0, lengthscale, float(emulator.nugget[j]))
        close(predicted[:, j], alone.predict(None, new).mean, atol=1e-5 * predicted[:, j].std())
    assert ((predicted - tensor(features(new).to_numpy())).std(0) < 0.02 * predicted.std(0)).all()


def test_components_are_chosen_where_they_predict_better():
    chosen, theta, new = emulator_of("components"), design(24, 2), design(30, 2, seed=1).clip(0.1, 0.9)
    assert chosen.form == "components"
    shared = GPEmulator(chosen.runs, chosen.outputs, 1, tensor([0.6, 0.6]), 0.0, grid=chosen.grid, along_columns=[0])
    errors = [(each(TIMES, new) - tensor(unlike(new))).std() for each in (chosen, shared)]
    assert errors[0] < 0.7 * errors[1]
    close(chosen(TIMES, theta), unlike(theta), atol=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_calling_predicting_and_the_posterior_agree(layout):
    emulator = emulator_of(layout)
    x, theta = rows_for(emulator, 5)
    mean, variance = emulator.predict(x, theta)
    joint = emulator.posterior(x, theta)
    assert mean.shape == ((5,) if emulator.responses == 1 else (5, emulator.responses))
    close(emulator(x, theta).diagonal().movedim(-1, 0), mean, rtol=1e-6, atol=1e-6)
    close(joint.mean, mean)
    close(joint.variance, variance, atol=1e-10)
    assert torch.linalg.eigvalsh(joint.covariance_matrix).min() > -1e-6 * variance.max()


def test_many_rows_are_served_in_pieces(monkeypatch):
    emulator = emulator_of("curves with controls")
    x, theta = rows_for(emulator, 30)
    whole = emulator(x, theta[:3])
    monkeypatch.setattr("torchppk_emulators.emulator._MOST_KEPT", 0)
    monkeypatch.setattr("torchppk_emulators.shared.chunks.CHUNK", 400)
    close(emulator(x, theta[:3]), whole, rtol=1e-7, atol=1e-7)


def test_curves_of_two_responses_follow_their_controls():
    emulator, theta, t = emulator_of("curves with controls"), np.array([[0.4, 0.6]]), np.array([0.33, 1.27])
    predicted = emulator(np.c_[[0.5, 0.5], t], theta[0])
    close(predicted, loaded(0.5, theta, t)[0], rtol=0.05, atol=0.02)


@pytest.mark.parametrize("layout", ["curve", "vector"])
def test_a_whole_run_is_left_out(layout):
    emulator = emulator_of(layout)
    options = {"grid": emulator.grid, "along_columns": emulator.along_columns, "form": emulator.form}
    runs, outputs = emulator.runs, emulator.outputs
    without = GPEmulator(runs[1:], outputs[1:], emulator.controls, emulator.lengthscale, emulator.nugget, **options)
    check = emulator.leave_one_out()
    assert check.mean.shape == check.sd.shape == outputs.shape
    close(check.mean[0], without.predict(emulator.grid, runs[0]).mean.flatten(), rtol=1e-4, atol=1e-5)


def test_curves_that_share_no_grid_are_left_out_whole_too():
    theta, t = design(10, 2).repeat(6, 0), 2 * design(60, 1, seed=1)
    emulator = GPEmulator.fit(t, theta, ringing(theta, t)[:, 0], nugget=False, warp=False)
    runs, outputs = emulator.runs, emulator.outputs
    mean, left, variance = plain_kriging(runs[6:], outputs[6:, None], runs[:6], emulator.lengthscale)
    check = emulator.leave_one_out()
    assert emulator.grid is None
    close(check.mean[:6], mean[:, 0], atol=1e-5)
    close(check.sd[:6], (left.diagonal() * variance[0] * 51 / 53).sqrt(), rtol=0.01)


def test_noise_on_curves_is_smoothed():
    theta, new = design(60, 2), design(20, 2, seed=1).clip(0.1, 0.9)
    noisy = ringing(theta) + 0.05 * np.random.default_rng(0).normal(size=(60, 21))
    assert (GPEmulator.fit(None, theta, noisy, along=TIMES)(TIMES, new) - tensor(ringing(new))).std() < 0.03


def test_a_response_that_never_changes_is_predicted_exactly():
    theta = design(20, 2)
    mean, variance = GPEmulator.fit(None, theta, features(theta).assign(fixed=0.1)).predict(None, [0.5, 0.5])
    close(mean[0, 3], 0.1, atol=1e-12)
    assert variance[0, 3] < 1e-24 and (variance[0, :3] > 0).all()


def test_the_ball_drop_is_as_good_as_ppgasp(data):
    drop = BallDrop(data)
    emulator = drop.fit(~drop.held_out)
    rmse, coverage = drop.score(emulator)
    assert rmse < 0.001145 and coverage > 0.9
    assert emulator.leave_one_out().rmse > rmse / 2
