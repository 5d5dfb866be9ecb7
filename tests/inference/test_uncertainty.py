import numpy as np
import pytest
import torch
from scipy import stats

import torchppk
from experiments.problems import EXACT, LINE, WAVE

from .. import oracle
from ..helpers import BOUNDS, close, covers, decay, decay_data, kernel, tensor


def straight(x, theta):
    return theta[0] + theta[1] * x[:, 0]


@pytest.fixture(scope="module")
def linear():
    """A linear simulator under a fixed prior, where universal kriging gives the posterior exactly."""
    (x, y), rule = LINE.sample(12, 0), torchppk.Quadrature.gauss(LINE.domain, 30)
    fit = torchppk.calibrate(straight, x, y, [(-50, 50)] * 2, kernel=kernel(0.3), lam=1e-3, quadrature=rule)
    inverse = torch.linalg.inv(oracle.matern(x, x, 0.3) + 12e-3 * torch.eye(12))
    f, g = (torch.cat([torch.ones_like(z), z], 1) for z in (x, rule.nodes))
    information = torch.linalg.inv(f.T @ inverse @ f)
    slopes, cross = information @ f.T @ inverse @ y, oracle.matern(rule.nodes, x, 0.3)
    variance, gap = (y - f @ slopes) @ inverse @ (y - f @ slopes) / 10, g - cross @ inverse @ f
    mean = g @ slopes + cross @ inverse @ (y - f @ slopes)
    spread = oracle.matern(rule.nodes, rule.nodes, 0.3) - cross @ inverse @ cross.T + gap @ information @ gap.T
    to_theta = torch.linalg.solve(g.T @ (rule.weights[:, None] * g), g.T * rule.weights)
    return fit, rule.nodes, g, mean, variance * spread, to_theta, variance * 12e-3


def student_band(matrix, mean, spread, extra=0.0):
    half = stats.t.ppf(0.975, 10) * ((matrix @ spread @ matrix.T).diagonal() + extra).sqrt()
    return matrix @ mean - half, matrix @ mean + half, half


def test_the_interval_and_covariance_match_universal_kriging(linear):
    fit, _, _, mean, spread, to_theta, _ = linear
    low, high, half = student_band(to_theta, mean, spread)
    close((fit.interval() - torch.stack([low, high], 1)) / half[:, None], torch.zeros(2, 2), atol=0.06)
    close(fit.covariance(), to_theta @ spread @ to_theta.T * 10 / 8, rtol=0.08)


@pytest.mark.parametrize("of", ["reality", "measurement", "simulator", "discrepancy"])
def test_the_bands_match_universal_kriging(linear, of):
    fit, nodes, g, mean, spread, to_theta, noise = linear
    eye = torch.eye(len(nodes)).double()
    matrix = {"simulator": g @ to_theta, "discrepancy": eye - g @ to_theta}.get(of, eye)
    low, high, half = student_band(matrix, mean, spread, noise * (of == "measurement"))
    lower, upper = fit.predict(nodes).band(of)
    close((upper - lower) / (high - low), torch.ones(30), atol=0.08)
    close((upper + lower - low - high) / 2 / half, torch.zeros(30), atol=0.15)


def test_the_asymptotic_covariance_is_the_papers():
    x, y = EXACT.sample(200, 0)
    fit, rule = (torchppk.calibrate(EXACT.simulator, x, y, EXACT.bounds, EXACT.domain, noise=0.3), EXACT.quadrature)
    g = oracle.sensitivities(EXACT.simulator, rule.nodes, fit.theta)
    expected = 0.09 / 200 * torch.linalg.inv(g.T @ (rule.weights[:, None] * g))  # with no discrepancy V = 2E
    close(fit.covariance("asymptotic"), expected, rtol=0.05)
    close(fit.interval(0.9, "asymptotic").diff()[:, 0], 2 * 1.6449 * expected.diagonal().sqrt(), rtol=0.03)


@pytest.mark.parametrize(("problem", "n"), [(WAVE, 6), (EXACT, 15)])
def test_it_covers_where_the_data_are_few(problem, n):
    fits = [problem.calibrate(n, seed) for seed in range(12)]
    assert sum(covers(fit.interval(), problem.theta) for fit in fits) >= 10
    rmse = torch.stack([fit.theta - problem.theta for fit in fits]).square().mean(0).sqrt()
    assert (torch.stack([fit.interval().diff()[:, 0] for fit in fits]).median(0).values < 2.5 * 3.92 * rmse).all()


def test_intervals_nest_and_hold_the_estimate(park_fit):
    narrow, wide = park_fit.interval(0.5), park_fit.interval(0.99)
    assert covers(narrow, park_fit.theta) and covers(wide, narrow[:, 0]) and (wide.diff() > 2 * narrow.diff()).all()
    with pytest.raises(ValueError, match="level must lie"):
        park_fit.interval(95)


def test_it_is_computed_on_first_use_only():
    calls = []

    def simulator(x, theta):
        calls.append(1)
        return decay(x, theta)

    fit = torchppk.calibrate(simulator, *decay_data(), BOUNDS)
    counts = [len(calls)]
    for level in (0.95, 0.8):
        fit.interval(level)
        counts.append(len(calls))
    assert counts[0] < counts[1] == counts[2]


def test_two_basins_that_fit_alike_both_get_draws():
    def simulator(x, theta):
        return theta[0] ** 2 * x[:, 0]

    x = torch.linspace(0, 1, 20).double()
    fit = torchppk.calibrate(simulator, x, x + 0.05 * tensor(np.random.default_rng(0).standard_normal(20)), [(-2, 2)])
    assert 0.4 < (fit.draws() > 0).double().mean() < 0.6
    close(fit.draws().abs().median(), 1, atol=0.05)
    assert covers(fit.interval(), tensor([[-1.0], [1.0]]))


def test_an_emulators_error_widens_the_interval():
    few, many = (EXACT.calibrate(200, 0, simulator=EXACT.emulator(runs, 0)).interval() for runs in (15, 300))
    assert (few.diff() > 2 * many.diff()).all() and covers(few, EXACT.theta)
    close(many.diff(), EXACT.calibrate(200, 0).interval().diff(), rtol=0.2)


@pytest.fixture(scope="module")
def bayes():
    x, y = LINE.sample(12, 0)
    rule = torchppk.Quadrature.gauss(LINE.domain, 20)
    loss = torchppk.PPKLoss(LINE.simulator, x, y, {"slope": (2, 5)}, kernel=kernel(0.3), lam=1e-2, quadrature=rule)
    dense = oracle.Dense(LINE.simulator, lambda a, b: oracle.matern(a, b, 0.3), rule.nodes, rule.weights)
    r = y - x[:, 0] * (x[:, 0] @ y / x.square().sum())
    variance = r @ torch.linalg.solve(dense.k(x, x) + 0.12 * torch.eye(12), r) / 12
    grid, prior = torch.linspace(3.2, 4.0, 161).double()[:, None], torch.distributions.Normal(3.7, 0.05)
    density = torch.stack([-dense.loss(x, y, t, 1e-2, 1.0) / (2e-2 * variance) + prior.log_prob(t[0]) for t in grid])
    return torchppk.Posterior(loss, prior), grid, density


def test_the_log_density_is_the_papers_with_its_variance(bayes):
    posterior, grid, density = bayes
    close(posterior.log_prob(grid), density, rtol=1e-6, atol=1e-6)
    point = grid[80].clone().requires_grad_()
    close(torch.autograd.grad(posterior.log_prob(point), point)[0][0], (density[81] - density[79]) / 0.01, rtol=1e-4)
    assert posterior.log_prob([5.1]) == -torch.inf
    narrow = torchppk.Posterior(posterior.loss, torch.distributions.Uniform(3.0, 4.0))
    assert narrow.log_prob([[2.5], [3.5]]).isfinite().tolist() == [False, True]


def test_nuts_matches_grid_integration(bayes):
    arviz = pytest.importorskip("arviz")
    posterior, grid, density = bayes
    before = torch.get_rng_state()
    chains = posterior.sample(300, warmup=100, chains=1)
    assert torch.get_rng_state().equal(before)
    weights = density.softmax(0)
    mean = weights @ grid[:, 0]
    sd, table = (weights @ (grid[:, 0] - mean) ** 2).sqrt(), arviz.summary(chains, kind="stats", round_to=8)
    close(table.loc["slope", "mean"], mean, atol=0.3 * float(sd))
    close(table.loc["slope", "sd"], sd, rtol=0.2)
