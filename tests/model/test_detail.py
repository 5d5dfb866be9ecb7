"""Fine detail that the simulator misses may pass for a form of noise, but must not move the estimate."""

import numpy as np
import pytest
import torch
from scipy import optimize, signal

import torchppk
from experiments.random_problems import draw_problem
from torchppk import Noise

from .. import oracle
from ..helpers import BOUNDS, TRUTH, close, covers, decay, decay_data, said, tensor

EVEN = Noise(serial=False, proportional=False)
RINGING_BOUNDS = [(0, 3), (0, 2), (4, 8)]
TANK_BOUNDS = [(0.1, 1), (0.05, 0.95), (0.1, 0.9)]


def ringing(x, theta):
    return theta[0] * np.exp(-theta[1] * x[:, 0]) * np.cos(theta[2] * x[:, 0])


def structure(n):
    """Midpoints of [0, 8], and a vibration there whose second mode ``ringing`` lacks."""
    t = (np.arange(n) + 0.5) * 8 / n
    return t[:, None], np.exp(-t / 2) * np.cos(6 * t + np.exp(-t) / 4) + 0.15 * np.exp(-0.8 * t) * np.cos(19 * t)


def drain(inflow, rate):
    return signal.lfilter([rate], [1, rate - 1], inflow)


def tanks(x, theta):
    return theta[0] * (theta[1] * drain(x[:, 1], theta[2]) + (1 - theta[1]) * drain(x[:, 1], 0.04))


def river(n):
    """Days with their rain, and a flow whose floods have another shape than those of ``tanks``."""
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.6, 6, n) * (rng.random(n) < 0.4)
    wetness = drain(rain, 0.1)
    runoff = rain * (0.25 + 0.5 * wetness / (wetness + 1.5))
    return np.c_[np.arange(n), rain], 0.6 * drain(drain(runoff, 0.6), 0.7) + 0.4 * drain(runoff, 0.03)


def least_squares(simulator, x, y, bounds):
    low, high = np.transpose(bounds)
    return tensor(
        optimize.least_squares(lambda t: simulator(x, t) - y, (low + high) / 2, bounds=(low, high), ftol=1e-14).x
    )


def noisy(values, sd, seed=0):
    return values + sd * np.random.default_rng(seed).normal(size=len(values))


@pytest.fixture(scope="module")
def vibration():
    x, reality = structure(150)
    y = noisy(reality, 0.01, seed=2)
    return x, y, torchppk.calibrate(ringing, x, y, RINGING_BOUNDS, [(0, 8)])


def test_a_form_that_was_not_declared_has_no_part_in_the_estimate(vibration):
    x, y, fit = vibration
    even = torchppk.calibrate(ringing, x, y, RINGING_BOUNDS, [(0, 8)], noise=EVEN)
    target = least_squares(ringing, *structure(20_000), RINGING_BOUNDS)
    assert "serial along x" in repr(fit) and fit.theta.equal(even.theta) and not fit.warnings
    assert covers(fit.interval(), target) and covers(even.interval(0.99), target)
    assert ((fit.theta - least_squares(ringing, x, y, RINGING_BOUNDS)).abs() < even.interval().diff()[:, 0] / 8).all()
    assert "wide interval" not in repr(even)


def test_the_summary_says_why_the_interval_is_wide_and_a_known_sd_settles_it(vibration):
    x, y, fit = vibration
    remark = fit.to_dict()["remarks"]["wide interval"]
    assert "serial=False" in remark and "repeat" in remark and remark in repr(fit)
    settled = torchppk.calibrate(ringing, x, y, RINGING_BOUNDS, [(0, 8)], noise=0.01)
    assert (settled.interval().diff() < fit.interval().diff() / 3).all()


def test_a_declared_form_is_set_aside_where_it_would_discount_detail(vibration):
    x, y, fit = vibration
    declared = torchppk.calibrate(ringing, x, y, RINGING_BOUNDS, [(0, 8)], noise=Noise(serial=0))
    close(declared.theta, fit.theta, rtol=1e-9)
    assert "may discount a real misfit" in repr(declared)


def test_a_declared_form_that_the_data_bear_out_weighs_the_measurements():
    x, clean = decay_data(60, noise=0)
    y = noisy(clean.numpy(), 0.05 * clean.numpy())
    plain, weighed = (
        torchppk.calibrate(decay, x, y, BOUNDS, method="ls", noise=Noise(proportional=p)) for p in (None, True)
    )
    in_numpy = lambda x, theta: decay(tensor(x.tolist()), tensor(theta)).numpy()  # noqa: E731
    relative = least_squares(lambda x, t: in_numpy(x, t) / clean.numpy(), x, y / clean.numpy(), list(BOUNDS.values()))
    close(plain.theta, least_squares(in_numpy, x, y, list(BOUNDS.values())), rtol=1e-6)
    assert ((weighed.theta - relative).abs() < (plain.theta - relative).abs() / 3).all()


def test_too_few_measurements_to_test_a_growing_noise_are_not_weighed_by_it():
    x, clean = decay_data(15, noise=0)
    y = noisy(clean.numpy(), 0.05 * clean.numpy())
    declared, plain = (torchppk.calibrate(decay, x, y, BOUNDS, noise=Noise(proportional=p)) for p in (True, False))
    assert declared.theta.equal(plain.theta) and not declared.interval().equal(plain.interval())


@pytest.mark.parametrize("n", [300, 6000])
def test_at_the_measured_rows_the_best_fit_is_that_of_least_squares(n):
    x, reality = river(n)
    y = noisy(reality, 0.01 + 0.08 * reality)
    fit = torchppk.calibrate(tanks, x, y, TANK_BOUNDS, "measured")
    expected = least_squares(tanks, x, y, TANK_BOUNDS)
    assert fit.to_dict()["nodes"] == n and covers(fit.interval(), least_squares(tanks, x, reality, TANK_BOUNDS))
    close(fit._solution.linearisation.point, expected, rtol=1e-5)
    close(fit.theta, expected, rtol=5e-3)


def line(x, theta):
    return theta[0] + theta[1] * x[:, 0]


@pytest.mark.parametrize(("errors", "solver"), [("serial", "exact"), ("serial", "low_rank"), ("growing", "exact")])
def test_the_width_is_that_of_the_plain_estimate_under_the_other_form(errors, solver):
    """The variance of aᵀr − ⟨δ, g⟩ is aᵀ(K + Σ)a − 2aᵀh + H. Each setting is measured twice."""
    x = torch.linspace(0, 1, 110, dtype=torch.float64).repeat(2)[:, None]
    scores = np.random.default_rng(0).normal(size=220)
    noise = 0.05 * (
        signal.lfilter([0.6], [1, -0.8], scores) if errors == "serial" else scores * (0.1 + 3 * x[:, 0].numpy())
    )
    rule = torchppk.Quadrature.gauss([(0, 1)], 40)
    y = 0.1 + 3 * x[:, 0] + 0.2 * torch.sin(7 * x[:, 0]) + tensor(noise)
    fit = torchppk.calibrate(line, x, y, [(-99, 99)] * 2, quadrature=rule, scales=[1], solver=solver)
    model = fit._solution.model
    (working,), (other,) = model.noise_forms().working, model.noise_forms().likeliest
    assert other.noise.form.along == 0 if errors == "serial" else other.noise.form.power

    def kernel(prior, left, right):
        return prior.variance * oracle.matern(left, right, prior.covariance.lengthscale)

    f, g = (oracle.sensitivities(line, points, TRUTH) for points in (x, rule.nodes))
    loads = g.T * rule.weights
    inverse = torch.linalg.inv(kernel(working.prior, x, x) + working.prior.noise_variance * torch.eye(220))
    smoother = kernel(working.prior, rule.nodes, x) @ inverse
    a = loads @ (smoother + (g - smoother @ f) @ torch.linalg.solve(f.T @ inverse @ f, f.T @ inverse))
    data = kernel(other.prior, x, x) + other.prior.noise_variance * other.noise.covariance(other.shape).matrix()
    cross = a @ kernel(other.prior, x, rule.nodes) @ loads.T
    expected = a @ data @ a.T - cross - cross.T + loads @ kernel(other.prior, rule.nodes, rule.nodes) @ loads.T
    with torch.no_grad():
        ours = model.reality().covariance(g.T[..., None], model.over_forms().members[:1])
    close(ours, expected, rtol=1e-4 if solver == "exact" else 0.02)


def peak(x, theta):
    return theta[0] * torch.exp(-0.5 * ((x[:, 0] - theta[1]) / theta[2]) ** 2)


@pytest.mark.parametrize("noise", [None, Noise(counts=True)], ids=["found", "declared"])
def test_counts_with_empty_bins(noise):
    x, truth = torch.linspace(-5, 5, 81, dtype=torch.float64)[:, None], tensor([40, 0.3, 1.1])
    mean = peak(x, truth)
    samples = np.random.default_rng(0).poisson(mean, (5, 81))
    fits = [torchppk.calibrate(peak, x, counts, [(1, 100), (-3, 3), (0.2, 4)], noise=noise) for counts in samples]
    gains = torch.linalg.pinv(oracle.sensitivities(peak, x, truth))
    assert all("like that of counts" in repr(fit) and not fit.warnings for fit in fits)
    widths = torch.stack([fit.interval().diff()[:, 0] for fit in fits])
    close(widths.median(0).values, 3.92 * (gains.square() @ mean).sqrt(), rtol=0.4)


def test_readings_tied_at_a_limit_are_named_and_do_not_shrink_the_noise():
    x, y = decay_data(40, noise=0.05)
    fit = torchppk.calibrate(lambda x, theta: decay(x, theta).clamp(min=2), x, y.clamp(min=2), BOUNDS)
    assert said(fit, f"{int((y <= 2).sum())} of the 40", "tied at 2", "limit") and 0.03 < fit.noise < 0.07


def test_rounded_readings_are_at_no_limit():
    x, y = decay_data(60, noise=0.1)
    assert not torchppk.calibrate(decay, x, y.round(decimals=1), BOUNDS).warnings


def test_counts_and_proportional_exclude_each_other():
    with pytest.raises(ValueError, match="not both"):
        Noise(counts=True, proportional=True)


@pytest.mark.parametrize("seed", [10878, 20576, 30396])
def test_noise_that_truly_grows_does_not_discount_a_peak_that_the_simulator_misses(seed):
    problem = draw_problem(seed)
    assert problem.options["noise"].proportional and "local" in problem.kind["discrepancy"]
    error = np.abs(problem.calibrate().theta.numpy() - problem.theta)
    assert (error < 3 * problem.least_squares_error).all()


@pytest.mark.parametrize("seed", [20326, 100261])
def test_five_replicated_settings_are_not_taken_to_resolve_the_discrepancy(seed):
    problem = draw_problem(seed)
    assert len(np.unique(problem.x)) == 5 and len(problem.theta) == 3
    fit = problem.calibrate()
    assert (np.abs(fit.theta.numpy() - problem.theta) < 3 * problem.least_squares_error).all()
    assert covers(fit.interval(), tensor(problem.theta))


def test_with_known_noise_the_interval_allows_for_detail_between_the_settings():
    """Each setting sees an independent value of the detail, so its error is that of least squares under such noise."""
    x, rng = np.linspace(0.05, 0.95, 10)[:, None], np.random.default_rng(0)
    error = np.sqrt(np.linalg.inv(np.c_[np.ones(10), x].T @ np.c_[np.ones(10), x]).diagonal())
    samples = 1 + 2 * x.T + rng.normal(size=(12, 10))
    fits = [torchppk.calibrate(line, x, y, [(-99, 99)] * 2, [(0, 1)], noise=0.01) for y in samples]
    widths = torch.stack([fit.interval().diff()[:, 0] for fit in fits]).median(0).values
    close(widths, 3.92 * error, rtol=0.45)  # ten points cannot rule out a smooth δ, which would give a third of that
