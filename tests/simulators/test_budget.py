"""How often an expensive simulator is called, and what the savings must not change."""

import numpy as np
import pytest
import torch

import torchppk
from experiments.calls import epidemic, infected
from tests.helpers import close
from torchppk.inference import draws

EPIDEMIC = epidemic()
STANDARD_ERRORS = torch.tensor([0.0015, 0.00078])  # SciPy's
X = np.linspace(0, 2, 20)
Y = 2 * np.exp(-1.3 * X) + 0.1 * X + 0.03 * np.random.default_rng(0).normal(size=20)
BOUNDS = {"scale": (0, 5), "rate": (0, 4)}


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x[:, 0])


def decays(x, thetas):
    return thetas[:, :1] * torch.exp(-thetas[:, 1:] * x[:, 0])


def numpy_decays(x, thetas):
    return np.asarray(thetas[:, :1]) * np.exp(-np.asarray(thetas[:, 1:]) * np.asarray(x[:, 0]))


def named_decays(x, thetas):
    return {"y": thetas["scale"][:, None] * torch.exp(-thetas["rate"][:, None] * x[:, 0])}


def fragile_decays(x, thetas):
    if (thetas[:, 1] > 3.5).any():
        raise RuntimeError("too stiff")
    return decays(x, thetas)


def counting(function):
    def counted(x, theta):
        counted.thetas.append(theta)
        return function(x, theta)

    counted.thetas = []
    return counted


@pytest.fixture(scope="module")
def plain():
    return torchppk.calibrate(decay, X, Y, BOUNDS)


@pytest.mark.parametrize(("options", "most"), [({}, 500), ({"theta0": [1, 0.5], "search": "local"}, 180)])
def test_an_epidemic_takes_few_calls(options, most):
    simulator = counting(infected)
    fit = torchppk.calibrate(simulator, EPIDEMIC.x, EPIDEMIC.y, EPIDEMIC.bounds, **options)
    low, high = fit.interval().T
    assert len(simulator.thetas) <= most
    assert (low < torch.tensor(EPIDEMIC.best)).all() and (torch.tensor(EPIDEMIC.best) < high).all()
    assert (high - low < 5 * STANDARD_ERRORS).all()
    assert ("nothing was scanned" in str(fit)) == bool(options)


def test_time_stepping_counts_as_expensive_though_vmap_can_batch_it(plain):
    def stepped(x, theta):
        amount, kept = theta[0] + 0 * x[:, 0], torch.exp(-theta[1] * x[:, 0] / 1200)
        for _ in range(1200):
            amount = amount * kept
        return amount

    fit = torchppk.calibrate(stepped, X, Y, BOUNDS)
    assert not fit.loss.problem.simulator.is_cheap and plain.loss.problem.simulator.is_cheap
    assert ((fit.theta - plain.theta).abs() < 0.05 * plain.draws().std(0)).all()


def test_a_local_search_stays_in_the_basin_of_its_start(tmp_path):
    def wave(x, theta):
        return torch.sin(theta[0] * x[:, 0])

    x = np.linspace(0, 10, 40)
    y = np.sin(0.8 * x) + 0.05 * np.random.default_rng(0).normal(size=40)
    close(torchppk.calibrate(wave, x, y, [(0, 3)], theta0=[2.2]).theta, [0.8], atol=0.02)
    local = torchppk.calibrate(wave, x, y, [(0, 3)], theta0=[2.2], search="local")
    assert local.theta > 1.5
    local.save(tmp_path / "fit")
    assert torchppk.load(tmp_path / "fit", simulator=wave).loss.problem.simulator.search.is_local


@pytest.mark.parametrize(("options", "cause"), [({"search": "local"}, "theta0"), ({"search": "near"}, "'global' or")])
def test_a_search_that_cannot_be_made_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        torchppk.calibrate(decay, X, Y, BOUNDS, **options)


def test_max_iterations_reaches_the_least_squares_search():
    fit = torchppk.calibrate(decay, X, Y, BOUNDS, theta0=[4, 3], search="local", max_iterations=0, method="ls")
    close(fit.theta, [4, 3])


@pytest.mark.parametrize("simulator", [decays, numpy_decays, named_decays, fragile_decays])
def test_a_batched_simulator_gives_the_same_fit(plain, simulator):
    counted = counting(simulator)
    fit = torchppk.calibrate(torchppk.Batched(counted), X, Y, BOUNDS)
    assert ((fit.theta - plain.theta).abs() < 0.05 * plain.draws().std(0)).all()
    close(fit.draws().std(0), plain.draws().std(0), rtol=0.15)
    assert (fit.derivatives == "autograd") == (simulator is not numpy_decays)
    assert simulator is fragile_decays or len(counted.thetas) <= 80


@pytest.mark.parametrize(
    ("simulator", "cause"),
    [
        (lambda x, thetas: decays(x, thetas).T, r"\(B, n\)"),
        (lambda x, thetas: decays(x, thetas).flip(0), "rest of the batch"),
        (lambda x, thetas: decays(x, thetas[:1]), r"\(B, n\)"),
    ],
)
def test_a_batch_that_is_served_wrongly_is_refused(simulator, cause):
    with pytest.raises(ValueError, match=cause):
        torchppk.calibrate(torchppk.Batched(simulator), X, Y, BOUNDS)


def test_draws_corrected_by_regression_agree_with_a_search_for_each(monkeypatch):
    def interval():
        y = Y + 0.25 * np.random.default_rng(1).normal(size=20)  # enough noise for the curvature to matter
        return torchppk.calibrate(torchppk.Batched(numpy_decays), X, y, BOUNDS).interval()

    corrected = interval()
    monkeypatch.setattr(draws, "_FIRST_SAMPLE", 512)
    searched = interval()
    assert not corrected.equal(searched)
    assert ((corrected - searched).abs() < 0.06 * searched.diff()).all()


def test_a_fit_does_not_follow_a_simulator_that_changed():
    gain = 1.0
    fit = torchppk.calibrate(lambda x, theta: gain * decay(x, theta), X, Y, BOUNDS)
    prediction = fit.predict([0.5])
    gain = 2.0
    for later in (fit.interval, lambda: fit.predict([0.5]), lambda: prediction.band("simulator")):
        with pytest.raises(RuntimeError, match="changed"):
            later()
    gain = 1.0
    assert fit.interval().isfinite().all()


def test_a_setting_of_a_loss_is_checked_when_it_is_assigned(plain):
    for name, value in (("eta", -1.0), ("eta", "nlo"), ("penalty", "smooth"), ("rule", "bic")):
        with pytest.raises(ValueError, match=name):
            setattr(plain.loss, name, value)
