"""The random-effects model, against closed forms and plain dense algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchppk

from .. import oracle
from ..helpers import close, said, tensor
from .samples import BOUNDS, calibrate, coupons, decay


def test_precise_specimens_give_students_and_the_chi_squared_intervals():
    x, y, truth = coupons(noise=1e-4, rate_sd=0)
    row, sizes = calibrate(x, y, per={"size": "coupon"}).population().loc["size"], truth[:, 0]
    sd = sizes.std(ddof=1)
    close([row["mean"], row["sd"]], [sizes.mean(), sd], rtol=0.01)
    close([row["mean_low"], row["mean_high"]], stats.t.interval(0.95, 5, sizes.mean(), sd / 6**0.5), atol=0.15 * sd)
    close([row["sd_high"], row["sd_low"]], sd * np.sqrt(5 / stats.chi2.ppf([0.025, 0.975], 5)), rtol=0.1)


def test_the_estimate_and_the_draws_are_those_of_the_jointly_projected_kernel():
    """For a linear simulator the model is a linear mixed one, whose error has the covariance τ²(K_θ + nλ)."""
    rng, count, t = np.random.default_rng(1), 4, np.linspace(0, 1, 7)
    x = pd.DataFrame({"coupon": np.repeat(range(count), 7), "t": np.tile(t, count)})
    y = (rng.normal(1, 0.1, (count, 1)) + 2 * t + 0.3 * np.sin(5 * t + rng.normal(size=(count, 1)))).ravel()
    y += 0.1 * rng.normal(size=len(y))
    fit = calibrate(x, y, lambda x, p: p[0] + p[1] * x[:, 0], [(-9, 9)] * 2, {0: "coupon"})
    estimate = fit._estimate
    prior, problem, rule = estimate.priors[0], estimate.cohort.fullest, estimate.cohort.fullest.quadrature
    points = torch.cat([tensor(t)[:, None], rule.nodes])
    design = np.c_[np.kron(np.eye(count), np.ones((len(points), 1))), np.tile(points[:, 0], count)]
    weights = np.tile(np.r_[0 * t, rule.weights], count)
    projection = np.eye(len(design)) - design @ np.linalg.solve(design.T * weights @ design, design.T * weights)
    kernel = np.kron(np.eye(count), oracle.matern(points, points, prior.covariance.lengthscale[0]))
    measured = weights == 0
    covariance = (projection @ kernel @ projection.T)[measured][:, measured] + prior.nugget * np.eye(len(y))
    precision = np.linalg.inv(covariance * prior.variance * float(problem.data.scale) ** 2)
    system = design[measured].T @ precision @ design[measured]
    system[:count, :count] += (np.eye(count) - 1 / count) / fit.population()["sd"].item() ** 2
    expected, spread = np.linalg.solve(system, design[measured].T @ precision @ y), np.linalg.inv(system)
    errors = np.sqrt(np.diag(spread))
    close(fit.theta, expected, atol=0.05 * errors.min())
    roots = estimate.spread.root(estimate.shape.expand(4000, -1))
    steps = estimate.equations.draw(roots, torch.ones(4000), rng).steps
    close(torch.cat([steps[..., 0], steps[:, :1, 1]], 1).T.cov(), spread, atol=0.08 * errors.max() ** 2)


def test_a_well_measured_specimen_gets_what_it_would_alone_even_from_a_wrong_simulator():
    x, y, _ = coupons(count=4, points=30)
    y += 0.4 * np.cos(4 * x["t"].to_numpy())
    fit = calibrate(x, y)
    alone = torchppk.calibrate(decay, x[["t"]][:30], y[:30], BOUNDS, progress=False)
    own = [fit.names.index(name) for name in ("size[c1]", "rate[c1]")]
    assert ((fit.theta[own] - alone.theta).abs() < 0.6 * alone.draws().std(0)).all()
    close(fit.draws()[:, own].std(0), alone.draws().std(0), rtol=0.4)


def test_a_specimen_with_one_measurement_borrows_from_the_others():
    x, y, truth = coupons(count=8)
    kept = (x["coupon"] != "c8") | (x["t"] == 0)
    fit = calibrate(x[kept], y[kept])
    size, rate = (fit.interval()[fit.names.index(name)] for name in ("size[c8]", "rate[c8]"))
    assert size[0] < truth[7, 0] < size[1] < size[0] + 0.12
    assert 0.5 < rate[0] < truth[7, 1] < rate[1] < 2.5 and not fit.warnings


def test_specimens_that_are_alike_may_have_no_spread():
    x, y, _ = coupons(count=10, rate_sd=0)
    table = calibrate(x, y).population()
    assert table.loc["rate", "sd_low"] == 0 and table.loc["rate", "sd_high"] < 0.06 < table.loc["size", "sd_low"]


def test_on_a_log_scale_the_logarithm_varies():
    x, y, truth = coupons(noise=1e-3)
    row = calibrate(x, y, bounds={"size": (0.2, 6, "log"), "rate": (0.05, 5)}).population().loc["size"]
    close([row["mean"], row["sd"]], [stats.gmean(truth[:, 0]), np.log(truth[:, 0]).std(ddof=1)], rtol=0.1)


def test_a_prior_is_for_the_mean():
    x, y, _ = coupons()
    row = calibrate(x, y, prior={"size": stats.norm(2.1, 0.001)}).population().loc["size"]
    close([row["mean_low"], row["mean_high"]], [2.098, 2.102], atol=5e-4)


def test_known_noise_may_differ_between_specimens():
    x, y, _ = coupons(noise=0)
    sd = np.where(x["coupon"] == "c1", 0.05, 0.005)
    fit = calibrate(x, y + sd * np.random.default_rng(0).normal(size=len(y)), noise=sd)
    widths = fit.interval().diff()[:, 0]
    assert 5 < widths[0] / widths[1] < 12


def test_with_no_other_control_it_is_the_one_way_model():
    rng = np.random.default_rng(0)
    y = (rng.normal(5, 1, (8, 1)) + rng.normal(0, 1, (8, 4))).ravel()
    fit = calibrate({"lot": np.repeat(range(8), 4)}, y, lambda x, theta: theta, [(0, 10)], {0: "lot"})
    means, within = y.reshape(8, 4).mean(1), y.reshape(8, 4).var(1, ddof=1).mean() / 4
    sd = fit.population()["sd"].item()
    close(fit.theta, y.mean() + (means - y.mean()) * sd**2 / (sd**2 + within), atol=0.05)
    assert fit.predict({"lot": [None, 3]}).upper.shape == (2,)


def test_each_specimen_finds_its_own_basin():
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 40)
    frequencies = rng.uniform(3, 14, 7)
    y = np.sin(frequencies[:, None] * t).ravel() + 0.05 * rng.normal(size=280)
    x = {"coupon": np.repeat(range(7), 40), "t": np.tile(t, 7)}
    fit = calibrate(x, y, lambda x, p: p[1] * torch.sin(p[0] * x[:, 0]), [(1, 20), (0.1, 3)], {0: "coupon"})
    close(fit.theta, [*frequencies, 1], atol=0.03)


def test_bands_hold_a_measured_specimen_and_new_ones():
    x, y, truth = coupons(count=20, same_times=False)
    fit, t = calibrate(x, y), np.array([0.3, 1.0])
    both = fit.predict({"coupon": ["c2", None, "c2", None], "t": t.repeat(2)})
    others = np.random.default_rng(1).multivariate_normal(truth.mean(0), np.cov(truth.T), 2000)
    for rows, theta, least in (([0, 2], truth[1:2], 1), ([1, 3], others, 0.93)):
        reality = tensor(theta[:, :1] * np.exp(-theta[:, 1:] * t))
        assert ((both.lower[rows] < reality) & (reality < both.upper[rows])).double().mean() >= least
    widths = {of: torch.sub(*reversed(both.band(of))) for of in ("reality", "measurement", "simulator", "discrepancy")}
    assert (widths["reality"][[1, 3]] > 8 * widths["reality"][[0, 2]]).all()
    assert widths["measurement"][0] > 3.5 * 0.02 > widths["simulator"][0] and widths["discrepancy"][1] < 0.15


@pytest.mark.parametrize(
    ("change", "options", "warning"),
    [
        (lambda y, rng: y + 0.3 * rng.normal(size=len(y)) * (np.arange(len(y)) < 12), {}, "worse for coupon 'c1' than"),
        (lambda y, rng: y * np.where(np.arange(len(y)) < 12, 2.8, 1), {}, "size for coupon 'c1' lies"),
        (lambda y, rng: y, {"bounds": {"size": (0.2, 2), "rate": (0.05, 5)}}, "size is on a bound for coupon"),
        (lambda y, rng: y, {"bounds": BOUNDS | {"idle": (0, 1)}}, "hardly determine idle"),
    ],
)
def test_doubts_are_voiced(change, options, warning):
    x, y, _ = coupons(count=12)
    assert said(calibrate(x, change(y, np.random.default_rng(3)), **options), warning)


def test_without_per_a_label_that_matters_gets_a_warning():
    x, y, _ = coupons()
    alike = 2 * np.exp(-1.5 * x["t"]) + 0.1 * np.sin(5 * x["t"]) + 0.02 * np.random.default_rng(0).normal(size=len(x))

    def warns(y, **options):
        fit = torchppk.calibrate(lambda x, t: decay(x[:, 1:], t), x, y, BOUNDS, progress=False, **options)
        return said(fit, "levels of coupon", "per=", "groups=")

    assert warns(y) and not warns(alike) and not warns(y, noise=torchppk.Noise(groups=x["coupon"]))
