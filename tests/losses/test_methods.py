import numpy as np
import pytest
import torch
from scipy import optimize

import torchppk
from experiments.problems import EXACT, LINE, PARK, WAVE
from torchppk.losses.ppk import ETAS, amplitude, stationary_points

from .. import oracle
from ..helpers import close, kernel, said, tensor

X, Y = LINE.sample(14, 0)
RULE = torchppk.Quadrature.gauss(LINE.domain, 30)
GIVEN = {"kernel": kernel(0.4), "lam": 1e-3, "quadrature": RULE}
EYE = torch.eye(14).double()


def k(a, b):
    return oracle.matern(a, b, 0.4)


def fitted(method, **options):
    return torchppk.calibrate(LINE.simulator, X, Y, [(0, 8)], method=method, **{**GIVEN, **options})


def generalised_least_squares(covariance):
    weighted = torch.linalg.solve(covariance + 14e-3 * EYE, X[:, 0])
    return (weighted @ Y) / (weighted @ X[:, 0])


def test_least_squares():
    close(fitted("ls").theta[0], X[:, 0] @ Y / X.square().sum(), rtol=1e-7)


def test_l2_projects_the_kernel_regression():
    inverse, ones = torch.linalg.inv(k(X, X) + 14e-3 * EYE), torch.ones(14).double()
    level = ones @ inverse @ Y / (ones @ inverse @ ones)
    reality, nodes = level + k(RULE.nodes, X) @ inverse @ (Y - level), RULE.nodes[:, 0]
    fit = fitted("l2")
    close(fit.theta[0], RULE.weights @ (reality * nodes) / (RULE.weights @ nodes**2), rtol=1e-7)
    close(fit.predict(nodes).mean, reality, rtol=1e-8)


def test_kennedy_ohagan():
    close(fitted("ko").theta[0], generalised_least_squares(k(X, X)), rtol=1e-7)


def test_scaled_gaussian_process():
    inner = k(RULE.nodes, RULE.nodes) + torch.diag(1e-3**0.5 / RULE.weights)
    scaled = k(X, X) - k(X, RULE.nodes) @ torch.linalg.solve(inner, k(RULE.nodes, X))
    close(fitted("sgp").theta[0], generalised_least_squares(scaled), rtol=1e-7)


@pytest.mark.parametrize("method", ["ko", "sgp"])
def test_no_interval_is_offered_where_it_is_not_valid(method):
    fit = fitted(method)
    for ask in (fit.interval, fit.covariance, fit.draws, lambda: fit.predict(X).band("simulator")):
        with pytest.raises(ValueError, match="does not estimate"):
            ask()
    assert fit.to_dict()["interval"] is None and "not valid" in str(fit)


def test_the_asymptotic_interval_is_not_offered_for_least_squares():
    with pytest.raises(ValueError, match="asymptotic"):
        fitted("ls").interval(kind="asymptotic")


def test_compare_shows_kennedy_ohagan_going_astray():
    comparison = torchppk.compare(WAVE.simulator, *WAVE.sample(40, 0), {"rate": (0, 3)}, WAVE.domain)
    table = comparison.table()
    assert list(table.index) == ["ppk", "pk", "l2", "ls", "ko", "sgp"]
    close(table.loc[["ppk", "l2", "ls"], "rate"].tolist(), WAVE.theta.repeat(3), atol=5e-3)
    assert abs(table.loc["ko", "rate"] - WAVE.theta) > 0.1 and np.isnan(table.loc["ko", "rate low"])
    assert table.loc["ko", "misfit"] > table.loc["ppk", "misfit"]
    assert "Kennedy" in str(comparison) and "<table>" in comparison._repr_html_()


def test_a_trapped_pk_says_so():
    fits = [WAVE.calibrate(15, seed, method="pk") for seed in range(6)]
    trapped = [abs(fit.theta - WAVE.theta) > 0.3 for fit in fits]
    assert any(trapped)
    assert [said(fit, "trapped") for fit in fits] == trapped


def residuals():
    return Y - X[:, 0] * (X[:, 0] @ Y / X.square().sum())


def test_marginal_likelihood_maximises_the_stated_density():
    r = residuals()

    def objective(log_nugget):
        nugget = np.exp(log_nugget)
        covariance = k(X, X) + nugget * EYE
        value = covariance.logdet() / 2 + 7 * (r @ torch.linalg.solve(covariance, r)).log()
        return float(value) - 0.2 * log_nugget + 0.2 / 14 * nugget

    best = optimize.minimize_scalar(objective, bounds=(-15, 3)).x
    close(fitted("ppk", lam="ml").lam[0], np.exp(best) / 14, rtol=0.02)


@pytest.mark.parametrize("rule", ["gcv", "cv"])
def test_cross_validation_minimises_its_score(rule):
    r, gram = residuals(), k(X, X)

    def score(lam):
        if rule == "gcv":
            left = EYE - gram @ torch.linalg.inv(gram + 14 * lam * EYE)
            return (left @ r).square().sum() / left.trace() ** 2
        rests = [torch.arange(14) != i for i in range(14)]
        solved = [torch.linalg.solve(gram[s][:, s] + 13 * lam * EYE[:13, :13], r[s]) for s in rests]
        return sum((r[i] - gram[i, rests[i]] @ solved[i]) ** 2 for i in range(14))

    least = min(score(lam) for lam in np.geomspace(1e-9, 1, 150))
    close(score(float(fitted("ppk", lam=rule, folds=14).lam)), least, rtol=0.01)


def test_the_rate():
    close(fitted("ppk", lam="rate", beta=0.01, kernel=kernel(0.4, 0.5)).lam[0], 0.01 * 14 ** (-2 / 3), rtol=1e-12)
    close(LINE.calibrate(30, 0, lam="rate").theta, LINE.theta, atol=0.03)


def test_ruggedness_indices_on_known_shapes():
    line = torch.linspace(0, 1, 401).double()
    assert stationary_points(line[:, None], torch.cos(5 * torch.pi * line)[None]).item() == 4
    close(amplitude(line), 2, rtol=1e-8)
    square = torch.cartesian_prod(line[::10], line[::10])
    two_basins = torch.minimum((square - 0.2).square().sum(1), (square - tensor([0.8, 0.7])).square().sum(1) + 0.01)
    assert stationary_points(square, two_basins[None]).item() == 3


@pytest.mark.parametrize("rule", ["nlo", "amp"])
def test_the_rule_for_eta_matches_a_brute_force_search(rule):
    x, y = WAVE.sample(15, 0, "grid")
    options = {"kernel": kernel(0.5, 0.5), "lam": 2e-4, "quadrature": torchppk.Quadrature.gauss(WAVE.domain, 60)}
    grid = torch.linspace(0, 3, 6001).double()[:, None]
    pk, one = (torchppk.PPKLoss(WAVE.simulator, x, y, WAVE.bounds, eta=eta, **options)(grid).numpy() for eta in (0, 1))

    def criterion(eta):
        values = pk + eta * (one - pk)
        turns = (np.diff(np.sign(np.diff(values))) != 0).sum()
        index = turns if rule == "nlo" else np.ptp(values) / (values - values.min()).mean()
        return np.log(pk[values.argmin()]) + index * np.log(15) / 15

    chosen = torchppk.calibrate(WAVE.simulator, x, y, WAVE.bounds, eta=rule, **options).eta
    assert 0 in ETAS and criterion(chosen) < min(map(criterion, ETAS)) + 0.01 < max(map(criterion, ETAS))


def test_eta_is_zero_where_pk_has_one_minimum():
    assert PARK.calibrate(20, 0, eta="nlo").eta == 0


def test_amp_serves_two_parameters():
    close(EXACT.calibrate(50, 0, eta="amp").theta, EXACT.theta, rtol=0.1)
