"""The figures of ``fit.validation()``, against kriging that is done again for each fold."""

import json

import numpy as np
import pytest
import torch
from scipy import signal, stats

import torchppk
from torchppk import Noise

from .. import oracle
from ..helpers import BOUNDS, FILES, TRUTH, close, decay, decay_data, tensor


def line(x, theta):
    return theta[0] + theta[1] * x[:, 0]


def by_refitting(fit, x, y, folds):
    """The RMSE and the coverage of universal kriging without each fold, under the fit's working hyperparameters."""
    (own,) = fit._solution.model.noise_forms().working
    trend = oracle.sensitivities(line, x, TRUTH)
    signals = own.prior.variance * oracle.matern(x, x, own.prior.covariance.lengthscale)
    noise = own.prior.noise_variance * own.noise.covariance(own.shape).matrix()
    errors, variances = [], []
    for label in np.unique(folds):
        held, kept = folds == label, folds != label
        inverse = torch.linalg.inv((signals + noise)[kept][:, kept])
        slopes = torch.linalg.inv(trend[kept].T @ inverse @ trend[kept])
        smoother = signals[held][:, kept] @ inverse
        gap = trend[held] - smoother @ trend[kept]
        errors.append(y[held] - (smoother + gap @ slopes @ trend[kept].T @ inverse) @ y[kept])
        left = (signals + noise)[held][:, held] - smoother @ signals[kept][:, held] + gap @ slopes @ gap.T
        variances.append(left.diagonal())
    errors, half = torch.cat(errors), stats.t.ppf(0.975, len(y) - 2) * torch.cat(variances).sqrt()
    return errors.square().mean().sqrt(), (errors.abs() <= half).double().mean()


ROWS = np.arange(40)
CASES = {
    "settings": (ROWS // 2, {"noise": Noise(serial=False, proportional=False)}),
    "blocks": (ROWS // 4, {"noise": Noise(serial=False, proportional=False), "domain": "measured"}),
    "groups": (ROWS % 5, {"noise": Noise(serial=False, proportional=False, groups=ROWS % 5)}),
}


@pytest.mark.parametrize("kind", CASES)
def test_the_figures_are_those_of_refitting(kind):
    folds, options = CASES[kind]
    x = tensor(ROWS // 2 / 19)[:, None]
    y = 1 + 2 * x[:, 0] + 0.2 * torch.sin(7 * x[:, 0]) + 0.05 * tensor(np.random.default_rng(0).standard_t(3, 40))
    fit = torchppk.calibrate(line, x, y, [(-999, 999)] * 2, scales=[1], **options)
    table = fit.validation()
    assert list(table) == ["rmse_simulator", "rmse_left_out", "covers"] and f"left-out {kind}" in repr(fit)
    close(table["rmse_simulator"]["y"], (y - line(x, fit.theta)).square().mean().sqrt(), rtol=1e-9)
    close(table.loc["y", ["rmse_left_out", "covers"]].tolist(), by_refitting(fit, x, y, folds), rtol=1e-5)


def test_serial_noise_is_left_out_in_blocks_so_that_neighbours_do_not_flatter_the_prediction():
    x, clean = decay_data(200, noise=0)
    errors = 0.05 * signal.lfilter([0.44], [1, -0.9], np.random.default_rng(0).normal(size=200))
    fit = torchppk.calibrate(decay, x, clean + tensor(errors), BOUNDS)
    (row,) = fit.validation().itertuples()
    assert "left-out blocks" in repr(fit) and row.rmse_left_out > 0.8 * errors.std() and row.covers > 0.85


def test_each_response_has_a_row_and_known_noise_gives_chi_squared(tmp_path):
    x, y = decay_data(24, noise=0.05)
    both = {
        "near": np.ma.masked_array(y, np.arange(24) < 4).filled(np.nan),
        "far": decay_data(24, 0.2, seed=1)[1].numpy(),
    }
    fit = torchppk.calibrate([decay, decay], x, both, BOUNDS, noise=[0.05, 0.2])
    misfits = [tensor(values) - decay(x, fit.theta) for values in both.values()]
    table = fit.validation()
    assert list(table.index) == ["near", "far"] and "chi-squared" in repr(fit)
    close(table["chi2"].tolist(), [(misfits[0] / 0.05).square().nansum(), (misfits[1] / 0.2).square().sum()], rtol=1e-9)
    close(table["rmse_left_out"].tolist(), [0.05, 0.2], rtol=0.4)
    assert json.loads(json.dumps(fit.to_dict()))["validation"]["far"] == table.loc["far"].to_dict()
    fit.save(tmp_path / "fit.ppk")
    assert torchppk.load(tmp_path / "fit.ppk").validation().equals(table)


def test_with_no_controls_nothing_can_be_left_out():
    fit = torchppk.calibrate(lambda _, t: t[0] * tensor([1, 1, 1]), None, [1.0, 2.0, 3.0], [(0, 5)], noise=0.5)
    table = fit.validation()
    close(table["chi2"].tolist(), [4, 0, 4], atol=1e-6)
    assert table["rmse_left_out"].isna().all() and "left-out" not in repr(fit)


def test_a_fit_that_was_saved_without_it_gets_it_from_its_simulator():
    assert torchppk.load(FILES / "version1-fit.ppk").validation().notna().all(axis=None)
    bare = torchppk.load(FILES / "version2-fit-controls.ppk")
    assert bare.to_dict()["validation"] is None
    with pytest.raises(ValueError, match="simulator="):
        bare.validation()
