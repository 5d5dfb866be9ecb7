"""Forms of noise whose parameters are estimated, whether declared or found by their evidence."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

import torchppk
from experiments.problems import PARK
from torchppk import Noise

from .. import oracle
from ..helpers import BOUNDS, TRUTH, close, covers, decay, decay_data, tensor

N = 80
TIME = torch.linspace(0, 6, N, dtype=torch.float64)[:, None]
X, CLEAN = pd.DataFrame({"t": TIME[:, 0]}), decay(TIME, TRUTH).numpy()
BATCH = np.arange(N) % 8
LAGS = abs(np.subtract.outer(range(N), range(N)))
COVARIANCES = {
    "even": 0.05**2 * np.eye(N),
    "serial": 0.05**2 * 0.75**LAGS,
    "proportional": np.diag(0.002**2 + (0.08 * CLEAN) ** 2),
    "groups": 0.02**2 * np.eye(N) + 0.1**2 * np.equal.outer(BATCH, BATCH),
    "both": 0.75**LAGS * np.outer(0.08 * CLEAN, 0.08 * CLEAN),
}
DECLARED = {
    "serial": Noise(serial="t"),
    "proportional": Noise(proportional=True),
    "groups": Noise(groups=BATCH),
    "both": Noise(proportional=True, serial="t"),
}


def measure(name, seed=0):
    return CLEAN + np.linalg.cholesky(COVARIANCES[name]) @ np.random.default_rng(seed).normal(size=N)


def least_errors(x, covariance):
    """The standard errors of generalised least squares, which knows the noise and that the simulator is exact."""
    g = oracle.sensitivities(decay, x, TRUTH)
    return torch.linalg.inv(g.T @ torch.linalg.solve(tensor(covariance), g)).diagonal().sqrt()


def form(fit):
    return fit.to_dict()["remarks"]["noise form"].split(";")[0]


@pytest.mark.parametrize("name", DECLARED)
def test_a_declared_form_gives_errors_like_those_of_generalised_least_squares(name):
    fit = torchppk.calibrate(decay, X, measure(name), BOUNDS, noise=DECLARED[name])
    best = least_errors(TIME, COVARIANCES[name])
    ratio = fit.interval().diff()[:, 0] / (3.92 * best)
    assert ((ratio > 0.6) & (ratio < 4)).all() and covers(fit.interval(0.99), TRUTH)


@pytest.mark.parametrize(
    ("name", "taken"),
    [
        ("even", "even, independent"),
        ("serial", "even, serial along t"),
        ("proportional", "proportional, independent"),
        ("both", "proportional, serial along t"),
    ],
)
def test_told_nothing_the_evidence_finds_the_form(name, taken):
    fit = torchppk.calibrate(decay, X, measure(name), BOUNDS)
    assert form(fit) == taken and taken in repr(fit) and not fit.outliers


def test_a_form_can_be_ruled_out():
    fit = torchppk.calibrate(decay, X, measure("both"), BOUNDS, noise=Noise(proportional=False, serial=False))
    assert form(fit) == "even, independent"


def test_serial_noise_is_found_though_its_size_is_given():
    fit = torchppk.calibrate(decay, X, measure("serial"), BOUNDS, noise=0.05)
    assert form(fit) == "of the given size, serial along t"
    close(fit.noise, [0.05], rtol=1e-12)


def test_the_order_of_the_rows_and_the_units_of_time_do_not_matter():
    y, order = measure("serial"), np.random.default_rng(0).permutation(N)
    plain = torchppk.calibrate(decay, X, y, BOUNDS, noise=Noise(serial="t"))
    dates = pd.DataFrame({"when": pd.Timestamp("2024-01-01") + pd.to_timedelta(X["t"][order], "D")})
    dated = torchppk.calibrate(decay, dates, y[order], BOUNDS, noise=Noise(serial="when"))
    close(dated.interval(), plain.interval(), rtol=1e-5)


def test_the_band_of_a_measurement_grows_with_proportional_noise():
    fit = torchppk.calibrate(decay, X, measure("proportional"), BOUNDS)
    lower, upper = fit.predict(TIME[[10, 60]]).band("measurement")
    close(upper - lower, 3.92 * np.sqrt(COVARIANCES["proportional"].diagonal()[[10, 60]]), rtol=0.3)


def test_the_low_rank_solver_and_a_sample_of_many_points_see_serial_noise():
    x, clean = decay_data(1500, noise=0)
    errors = 0.05 * signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=1500))
    fit = torchppk.calibrate(decay, x, clean + tensor(errors), BOUNDS, solver="low_rank")
    best = least_errors(x, 0.05**2 * 0.8 ** abs(np.subtract.outer(range(1500), range(1500))))
    close(fit.interval().diff()[:, 0], 3.92 * best, rtol=0.35)


@pytest.fixture(scope="module")
def combined():
    noise = Noise(proportional=True, serial="t", groups=BATCH[:32], heavy_tails=True)
    y = measure("both")[:32]
    y[9] *= 10
    return y, torchppk.calibrate(decay, X[:32], y, BOUNDS, noise=noise)


def test_a_saved_fit_keeps_its_noise(combined, tmp_path):
    fit = combined[1]
    fit.save(tmp_path / "fit.ppk")
    loaded = torchppk.load(tmp_path / "fit.ppk", decay)
    assert loaded.outliers == fit.outliers == [9]
    ours, theirs = (torch.stack(each.predict(TIME[:5]).band("measurement")) for each in (fit, loaded))
    close(theirs, ours, rtol=1e-7)


def test_a_checkpoint_brings_its_noise_with_it(combined):
    y, fit = combined
    other = torchppk.PPKLoss(decay, X[:32], y, BOUNDS, noise=0.1)
    other.load_state_dict(fit.loss.state_dict())
    close(other(TRUTH), fit.loss(TRUTH), rtol=1e-9)


@pytest.mark.parametrize("options", [{"method": "l2"}, {"method": "ko"}, {"lam": "gcv"}], ids=str)
def test_other_methods_and_rules_take_correlated_noise(options):
    fit = torchppk.calibrate(decay, X[:40], measure("serial")[:40], BOUNDS, noise=Noise(serial="t"), **options)
    assert ((fit.theta - TRUTH).abs() < 4 * least_errors(TIME[:40], COVARIANCES["serial"][:40, :40])).all()


def test_the_noise_of_ten_points_does_not_collapse():
    """These errors happen to lie on a smooth curve, which the likelihood alone takes for discrepancy."""
    assert torchppk.calibrate(decay, *decay_data(10, noise=0.02), BOUNDS).noise > 0.005


def test_rounding_does_not_move_the_interval():
    x, y = PARK.sample(20, 0)
    first, second = (torchppk.calibrate(PARK.simulator, x, y * f, PARK.bounds).interval() for f in (1, 1 + 1e-13))
    close(first, second, rtol=1e-5)
