"""Draws of an emulator's error."""

import numpy as np
import pytest
import torch

from torchppk import GPEmulator
from torchppk_emulators.errors import EmulatorErrors, VarianceInflation

from ..helpers import close, tensor
from .samples import LAYOUTS, design, emulator_of, rows_for


def draws(emulator, count):
    return EmulatorErrors(emulator, count, np.random.default_rng(0))


@pytest.fixture
def unwidened(monkeypatch):
    class Plain(VarianceInflation):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.of_scores, self.plain = torch.ones_like(self.of_scores), arguments[-1] ** 0.5

        def _factor(self, log_variance):
            return torch.full_like(log_variance, self.plain)

    monkeypatch.setattr("torchppk_emulators.errors.VarianceInflation", Plain)
    monkeypatch.setattr("torchppk_emulators.paths.ErrorPaths.add_nugget", lambda *_: None)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("warp", [False, True])
def test_draws_have_the_posteriors_covariance(layout, warp, unwidened):
    emulator = emulator_of(layout, warp)
    x, theta = rows_for(emulator, 6)
    theta[1:3] = theta[0]
    expected = emulator.posterior(x, theta).covariance_matrix
    found = draws(emulator, 1500).at_runs(x, theta).flatten(1).T.cov()
    sd = expected.diagonal().sqrt()
    close(found.diagonal().sqrt(), sd, rtol=0.35)
    close(found / found.diagonal().sqrt().outer(found.diagonal().sqrt()), expected / sd.outer(sd), atol=0.3)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("settings", [2, 30])
def test_the_three_ways_to_evaluate_a_draw_agree(layout, settings):
    emulator = emulator_of(layout)
    errors, (x, theta) = draws(emulator, 8), rows_for(emulator, 30)
    x[:, emulator.run_columns] = x[:, emulator.run_columns][torch.arange(30) % settings]
    expected = torch.stack([errors.at_runs(x, each.expand(30, -1)) for each in theta[:3]], 1)
    loads, rows = tensor(np.random.default_rng(1).normal(size=expected.shape[1:])), errors.prepare(x)
    size, chosen = expected.abs().max(), torch.tensor([5, 0, 5])
    close(errors.paired(rows, theta[:3], chosen), expected[chosen, torch.arange(3)], atol=1e-4 * size)
    close(errors.summed(rows, theta[:3], loads), (expected * loads).sum((2, 3)), atol=1e-3 * size)


def test_responses_that_move_together_err_together():
    errors = draws(emulator_of("vector"), 400).at_runs(torch.zeros(1, 0), tensor([[0.03, 0.97]]))[:, 0]
    correlation = errors.T.corrcoef()
    assert correlation[0, 2] > 0.8 and correlation[0, 1].abs() < 0.5


def test_errors_are_widened_where_the_simulator_is_steep():
    """The emulator's error in the mean over early times, which decides the amplitude of a decay."""
    t, covered = np.linspace(0, 0.5, 6), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        times, theta = rng.uniform(0, 5, (60, 1)), rng.uniform([0.5, 0.2], [3, 3], (60, 2))
        emulator = GPEmulator.fit(times, theta, theta[:, 0] * np.exp(-theta[:, 1] * times[:, 0]), nugget=False)
        errors = draws(emulator, 200)
        for a, k in rng.uniform([1, 0.5], [2.5, 2.5], (6, 2)):
            missed = (tensor(a * np.exp(-k * t)) - emulator(t, [a, k])).mean()
            spread = errors.at_runs(tensor(t)[:, None], tensor([a, k])).mean((1, 2)).std()
            covered.append(bool(missed.abs() < 2 * spread))
    assert np.mean(covered) >= 0.8


def test_detail_that_the_nugget_absorbs_is_error_unless_repeats_show_it_to_be_noise():
    theta, rng = design(80, 1), np.random.default_rng(0)
    once, twice = (
        GPEmulator.fit(None, runs, np.sin(3 * runs) + 0.05 * rng.normal(size=(80, 1)))
        for runs in (theta, theta[:40].repeat(2, 0))
    )
    spreads = [draws(each, 400).at_runs(torch.zeros(1, 0), tensor([[0.5]])).std() for each in (once, twice)]
    assert 0.04 < spreads[0] < 0.1 and spreads[1] < 0.025
