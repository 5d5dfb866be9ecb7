"""Priors on θ, against grids and closed forms."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import distributions

import torchppk
from torchppk.problem.parameters import ParameterSpace

from ..helpers import BOUNDS, close, decay, decay_data, said, tensor

X, Y = decay_data()
WIDE = {"a": (0.5, 10), "b": (0.5, 10)}
LEVELS = [0.025, 0.975]


def calibrate(simulator=decay, bounds=BOUNDS, **options):
    return torchppk.calibrate(simulator, X, Y, bounds, progress=False, **options)


def product(x, theta):
    return theta[0] * theta[1] * torch.exp(-0.7 * x[:, 0])


@pytest.fixture(scope="module")
def flat():
    return calibrate()


def test_the_estimate_is_the_mode_of_the_bayesian_form(flat):
    prior = stats.norm(float(flat.theta[0]) + 0.004, 0.002)
    fit, posterior = calibrate(prior={"rate": prior}, penalty=flat.penalty), torchppk.Posterior(flat.loss)
    mode = optimize.minimize(
        lambda t: -float(posterior.log_prob(t)) - prior.logpdf(t[0]), flat.theta, method="Nelder-Mead", tol=1e-9
    )
    close(fit.theta, mode.x, rtol=1e-5)
    assert "norm(" in str(fit) and not fit.warnings
    close(torchppk.Posterior(fit.loss).log_prob(mode.x), -mode.fun, rtol=1e-4)  # the prior counts once


@pytest.mark.parametrize("simulator", [decay, lambda x, t: decay(torch.tensor(np.asarray(x)), t.tolist())])
def test_the_interval_is_the_flat_one_weighed_by_the_prior(flat, simulator):
    draws = flat.draws().numpy()
    prior = stats.laplace(np.quantile(draws[:, 0], 0.7), 0.5 * draws[:, 0].std())
    expected = np.quantile(draws, LEVELS, axis=0, weights=prior.pdf(draws[:, 0]), method="inverted_cdf").T
    interval = calibrate(simulator, prior=[prior, None]).interval().numpy()
    assert (np.abs(interval - expected) < 0.12 * np.diff(expected)).all()


@pytest.mark.parametrize(
    "prior", [stats.norm(2.5, 0.04), distributions.Normal(2.5, 0.04), stats.lognorm(0.3, scale=2.5)]
)
def test_a_prior_settles_what_the_data_cannot(prior):
    fit = calibrate(product, WIDE, prior={"a": prior})
    grid = np.linspace(0.5, 10, 20001)
    density = prior.pdf(grid) if hasattr(prior, "pdf") else prior.log_prob(tensor(grid)).exp().numpy()
    expected = np.quantile(grid, LEVELS, weights=density / grid, method="inverted_cdf")  # b is flat, and is 5 / a
    close(fit.interval()[0], expected, atol=0.06 * np.ptp(expected))
    close(fit.theta, [grid[density.argmax()], 5 / grid[density.argmax()]], rtol=0.005)
    assert not fit.warnings


def two_modes(library):
    if library == "scipy":
        return stats.Mixture([stats.Normal(mu=1.0, sigma=0.02), stats.Normal(mu=2.0, sigma=0.02)], weights=[0.2, 0.8])
    parts = distributions.Normal(tensor([1.0, 2.0]), 0.02)
    return distributions.MixtureSameFamily(distributions.Categorical(tensor([0.2, 0.8])), parts)


@pytest.mark.parametrize("library", ["scipy", "torch"])
def test_a_mixture_keeps_both_modes(library):
    fit = calibrate(product, WIDE, prior={"a": two_modes(library)})
    close(fit.theta, [2.0, 2.5], rtol=0.005)
    close((fit.draws()[:, 0] < 1.5).double().mean(), 0.2 / (0.2 + 0.8 / 2), atol=0.06)


@pytest.mark.parametrize(
    ("simulator", "bounds", "prior"),
    [
        (decay, BOUNDS, {"rate": stats.norm(0.8, 0.01)}),
        (decay, BOUNDS, {"rate": stats.uniform(1, 1)}),
        (product, WIDE, {"a": stats.norm(1, 0.02), "b": stats.norm(1, 0.02)}),
    ],
)
def test_a_prior_at_odds_with_the_data_gets_a_warning(simulator, bounds, prior):
    assert said(calibrate(simulator, bounds, prior=prior), "at odds", next(iter(prior)))


def test_a_prior_stands_in_for_bounds_and_is_saved(flat, tmp_path):
    state = torch.get_rng_state()
    prior = {"rate": distributions.LogNormal(0.0, 2.0), "scale": stats.norm(0, 100)}
    fit = calibrate(bounds={"rate": None, "scale": None}, prior=prior)
    close(fit.interval(), flat.interval(), rtol=0.003)
    assert torch.get_rng_state().equal(state) and fit.to_dict()["bounds"]["rate"] == [0, None]
    fit.save(tmp_path / "fit")
    loaded = torchppk.load(tmp_path / "fit", decay)
    assert str(loaded) == str(fit)
    close(loaded.loss([0.5, 4.0]), fit.loss([0.5, 4.0]), rtol=1e-6)


def test_a_joint_prior(flat):
    covariance = flat.covariance()
    fit = calibrate(prior=distributions.MultivariateNormal(flat.theta, covariance))
    weights = stats.multivariate_normal(flat.theta, covariance).pdf(flat.draws())
    close(fit.covariance(), np.cov(flat.draws().T, aweights=weights), rtol=0.2)


def test_a_posterior_takes_any_form_and_any_name():
    loss = torchppk.PPKLoss(decay, X, Y, {"draw": (0.1, 3), "chain": (1, 10)})
    theta = tensor([0.7, 5.0]).requires_grad_()
    plain, informed = torchppk.Posterior(loss), torchppk.Posterior(loss, {"chain": stats.norm(4, 0.5)})
    added = informed.log_prob(theta) - plain.log_prob(theta)
    close(added, stats.norm(4, 0.5).logpdf(5), rtol=1e-9)
    close(torch.autograd.grad(added, theta)[0], [0, -4], atol=1e-6)
    assert set(informed.sample(4, warmup=0, chains=1).posterior.data_vars) == {"draw_", "chain_"}


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"rat": stats.norm(1, 1)}, "Did you mean 'rate'"),
        ({"rate": stats.norm}, "frozen"),
        ({"rate": (1, 0.1)}, "distribution"),
        ({"rate": stats.poisson(1)}, "is discrete"),
        ({"rate": distributions.Poisson(1.0)}, "discrete"),
        ({"rate": stats.uniform(5, 1)}, "outside its bounds"),
        ([stats.norm(1, 1)], "2 entries"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        calibrate(prior=prior)


def test_a_prior_counts_for_more_against_a_poor_emulator():
    """The estimate moves by the share of the variance that is the data's, which the interval without a prior shows."""
    rng, t = np.random.default_rng(0), np.linspace(0.05, 0.95, 20)
    x, theta = rng.random(12), rng.random(12)
    emulator = torchppk.GPEmulator.fit(x, theta, np.sin(4 * x + 2 * theta) + theta)
    y = np.sin(4 * t + 1) + 0.5 + 0.002 * rng.normal(size=20)
    plain = torchppk.calibrate(emulator, t, y, [(0, 1)], method="l2", noise=0.002, progress=False)
    estimate, error = float(plain.theta), float(plain.draws().std())
    prior = stats.norm(estimate + error, error)
    fit = torchppk.calibrate(emulator, t, y, [(0, 1)], method="l2", noise=0.002, prior=prior, progress=False)
    assert 0.25 < (float(fit.theta) - estimate) / error < 0.75


def shifted(by, library=distributions):
    base, by = distributions.Exponential(torch.full(np.shape(by), 5.0)), torch.tensor(by)
    return library.TransformedDistribution(base, [distributions.AffineTransform(by, 1)])


def prior_of(distribution, size):
    return ParameterSpace([(-10, 10)] * size, torch.device("cpu"), prior=distribution)


def test_a_wrapped_prior_keeps_its_support():
    pyro = pytest.importorskip("pyro.distributions")
    pair = shifted([1.0, 0.0], pyro)
    for prior in (pair, distributions.Independent(shifted([1.0, 0.0]), 1), pair.to_event(1), pair.mask(True)):
        assert prior_of(prior, 2).low.tolist() == [1, 0]


def test_each_component_of_a_mixture_keeps_its_support():
    mixture = distributions.MixtureSameFamily(distributions.Categorical(torch.ones(2)), shifted([1.0, 3.0]))
    close(prior_of(mixture, 1).prior.log_density(tensor([2.0])), np.log(2.5) - 5, rtol=1e-6)


def test_joint_priors_in_single_precision():
    mean, factor, variance = torch.tensor([1.0, 0.2]), torch.tensor([[0.5], [0.25]]), torch.tensor([0.5, 0.25])
    covariance = factor @ factor.T + variance.diag()
    expected = stats.multivariate_normal(mean, covariance).logpdf([1.3, 0.1])
    for prior in (
        distributions.LowRankMultivariateNormal(mean, factor, variance),
        distributions.MultivariateNormal(mean, covariance),
        gpytorch.priors.MultivariateNormalPrior(mean, covariance),
        gpytorch.distributions.MultivariateNormal(mean, covariance),
    ):
        close(prior_of(prior, 2).prior.log_density(tensor([1.3, 0.1])), expected, rtol=1e-6)
        assert prior.mean.dtype == torch.float32


class Careless(distributions.Exponential):
    support = distributions.constraints.real


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.multinomial(5, [0.5, 0.5]), "is discrete"),
        (stats.dirichlet([2, 3]), "Dirichlet"),
        (distributions.Dirichlet(tensor([2, 3]).float()), "Dirichlet"),
        (Careless(1.0), "a Careless.* does not state its support"),
    ],
)
def test_a_prior_without_a_density_on_its_support_is_named(prior, message):
    with pytest.raises(ValueError, match=message):
        prior_of(prior, 2)
