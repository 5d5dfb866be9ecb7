"""Large problems, and readiness for other devices."""

import pytest
import torch

import torchppk
from experiments.problems import EXACT, PARK, WAVE
from torchppk.model.gaussian_process import LowRankSolver
from torchppk_emulators.shared import chunks

from .helpers import close, covers, tensor


def test_the_low_rank_solver_agrees_with_the_exact_one():
    exact, low = (PARK.calibrate(600, 0, solver=solver) for solver in ("exact", "low_rank"))
    width, x = exact.interval().diff()[:, 0], PARK.sample(20, 1)[0]
    assert ((low.theta - exact.theta).abs() < 0.02 * width).all()
    close(low.interval().diff()[:, 0], width, rtol=0.02)
    close(low.predict(x).upper, exact.predict(x).upper, atol=2e-3)


def test_many_points_switch_solver_on_their_own():
    fit = WAVE.calibrate(20_000, 0)
    assert isinstance(fit.loss.model.process.smoothers[0].solver, LowRankSolver)
    close(fit.theta, WAVE.theta, atol=2e-4)
    assert covers(fit.interval(0.999), WAVE.theta)


def test_past_the_limits_it_refuses_at_once():
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        torchppk.calibrate(WAVE.simulator, torch.zeros(1_000_001), torch.zeros(1_000_001), WAVE.bounds)
    with pytest.raises(ValueError, match="at most 12,000"):
        WAVE.calibrate(12_001, 0, solver="exact")
    with pytest.raises(ValueError, match="10,000"):
        torchppk.GPEmulator.fit(*torch.arange(30_003.0).view(3, -1))


def test_small_chunks_change_nothing(park_fit, monkeypatch):
    thetas, x = torch.linspace(-4, 4, 40).double().view(20, 2), PARK.sample(50, 1)[0]
    expected = park_fit.loss(thetas), park_fit.predict(x).upper
    monkeypatch.setattr(chunks, "CHUNK", 500)
    close(park_fit.loss(thetas), expected[0], rtol=1e-9)
    close(park_fit.predict(x).upper, expected[1], rtol=1e-9)


def test_a_large_rule_needs_no_dense_matrix():
    x, y = WAVE.sample(20, 0)
    rules = [torchppk.Quadrature.gauss(WAVE.domain, 100)]
    rules.append(torchppk.Quadrature(rules[0].nodes.repeat(42, 1), rules[0].weights.repeat(42)))
    loss = torchppk.PPKLoss(WAVE.simulator, x, y, WAVE.bounds, quadrature=rules[0], theta0=[1.0])
    large, theta = loss.on(rules[1]), tensor([1.0]).requires_grad_()
    assert large.model.process.smoothers[0].node_covariance is None
    close(*(torch.autograd.grad(each(theta), theta)[0] for each in (large, loss)), rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"eta": "nlo", "lam": "cv"}, {"method": "sgp"}, {"method": "l2", "solver": "low_rank"}]
)
@pytest.mark.parametrize("emulated", [False, True])
def test_no_tensor_is_made_on_the_default_device(options, emulated, tmp_path):
    (x, y), runs = EXACT.sample(20, 0), EXACT.emulator(40, 0)
    with torch.device("meta"):
        simulator = (
            torchppk.GPEmulator.fit(runs.runs[:, :1], runs.runs[:, 1:], runs.outputs) if emulated else EXACT.simulator
        )
        fit = torchppk.calibrate(simulator, x, y, EXACT.bounds, **options)
        results = [fit.theta, fit.predict(x).upper]
        if fit.has_interval:
            results += [fit.interval(), fit.predict(x[:2]).band("discrepancy")[0]]
    assert all(result.device.type == "cpu" and result.isfinite().all() for result in results)
    close(fit.theta, EXACT.theta, rtol=0.3)


@pytest.mark.parametrize("emulated", [False, True])
def test_the_loss_runs_without_reading_any_value(emulated):
    """The meta device has no values, so a host synchronisation or a NumPy round trip would raise."""
    simulator = EXACT.emulator(30, 0) if emulated else EXACT.simulator
    loss = torchppk.PPKLoss(simulator, *EXACT.sample(20, 0), EXACT.bounds).to("meta")
    values = loss(torch.ones(7, 2, device="meta"))
    assert values.shape == (7,) and values.is_meta
    loss().backward()
    assert loss.raw_theta.grad.is_meta


def test_a_device_that_is_absent_is_named():
    with pytest.raises(ValueError, match="'mps' is not available"):
        WAVE.calibrate(10, 0, device="mps")
