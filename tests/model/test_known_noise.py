"""Correlated noise reaches the losses, the interval and the bands, as dense formulas have it."""

import numpy as np
import pytest
import torch

import torchppk
from torchppk import Noise

from .. import oracle
from ..helpers import close, kernel, tensor

N = 14
X = torch.linspace(0, 1, N, dtype=torch.float64)[:, None]
RULE = torchppk.Quadrature.gauss([(0, 1)], 20)
ALONG = 0.7 ** abs(np.subtract.outer(range(N), range(N)))
ACROSS = np.array([[0.01, 0.024], [0.024, 0.09]])
FIXED = {"kernel": kernel(0.4), "lam": 0.02, "quadrature": RULE}


def pair(x, theta):
    return torch.stack([theta[0] * x[:, 0], theta[0] + theta[1] * x[:, 0]], 1)


def design(x):
    """The sensitivities of ``pair``, one response after the other."""
    return torch.cat([torch.cat([x, 0 * x], 1), torch.cat([1 + 0 * x, x], 1)])


def measure(covariance):
    errors = np.linalg.cholesky(covariance) @ np.random.default_rng(1).normal(size=2 * N)
    return pair(X, [1.0, 2.0]) + 0.2 * torch.sin(4 * X) + tensor(errors.reshape(N, 2))


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_the_ppk_loss_under_a_known_covariance(solver):
    def simulator(x, theta):
        return torch.sin(theta[0] * x[:, 0])

    y, theta, ridge = torch.sin(2 * X[:, 0]) + X[:, 0] ** 2, tensor([1.7]), N * 0.02 * tensor(ALONG)
    options = {"noise": Noise(covariance=0.01 * ALONG), "penalty": "smoothed", "solver": solver, **FIXED}
    dense = oracle.Dense(simulator, lambda a, b: oracle.matern(a, b, 0.4), RULE.nodes, RULE.weights)
    r = y - simulator(X, theta)
    smoothed = dense.k(RULE.nodes, X) @ torch.linalg.solve(dense.k(X, X) + ridge, r)
    expected = 0.02 * r @ torch.linalg.solve(dense.projected(X, X, theta) + ridge, r) + RULE.weights @ smoothed**2
    close(torchppk.PPKLoss(simulator, X, y, [(0, 3)], **options)(theta), expected, 1e-8 if solver == "exact" else 0.02)


@pytest.mark.parametrize(
    ("along", "solver"), [(np.eye(N), "exact"), (np.eye(N), "low_rank"), (ALONG, "exact")], ids=["rows", "thin", "all"]
)
def test_a_covariance_across_responses_gives_universal_kriging(along, solver):
    y = measure(np.kron(along, ACROSS))
    given = Noise(covariance=np.kron(ALONG, ACROSS) if along is ALONG else ACROSS)
    fit = torchppk.calibrate(pair, X, y, [(-50, 50)] * 2, noise=given, scales=[1, 1], solver=solver, **FIXED)

    def prior(a, b):
        return torch.block_diag(*(variance / (N * 0.02) * oracle.matern(a, b, 0.4) for variance in ACROSS.diagonal()))

    inverse = torch.linalg.inv(prior(X, X) + tensor(np.kron(ACROSS, along)))
    f, g, cross, stacked = design(X), design(RULE.nodes), prior(RULE.nodes, X), y.T.flatten()
    information, gap = torch.linalg.inv(f.T @ inverse @ f), g - cross @ inverse @ f
    mean = cross @ inverse @ stacked + gap @ information @ f.T @ inverse @ stacked
    spread = prior(RULE.nodes, RULE.nodes) - cross @ inverse @ cross.T + gap @ information @ gap.T
    loads = g.T * RULE.weights.repeat(2)
    to_theta = torch.linalg.solve(loads @ g, loads)
    covariance = to_theta @ spread @ to_theta.T
    close((fit.draws().mean(0) - to_theta @ mean) / covariance.diagonal().sqrt(), [0, 0], atol=0.03)
    close(fit.covariance(), covariance, rtol=0.04)
    left = torch.eye(len(g)) - g @ to_theta
    lower, upper = fit.predict(RULE.nodes).band("discrepancy")
    close((upper - lower).T.flatten(), 3.92 * (left @ spread @ left.T).diagonal().sqrt(), rtol=0.08)


def test_least_squares_becomes_generalised():
    y, inverse, f = measure(np.kron(np.eye(N), ACROSS)), tensor(np.linalg.inv(np.kron(ACROSS, np.eye(N)))), design(X)
    fit = torchppk.calibrate(pair, X, y, [(-50, 50)] * 2, noise=Noise(covariance=ACROSS), method="ls")
    close(fit.theta, torch.linalg.solve(f.T @ inverse @ f, f.T @ inverse @ y.T.flatten()), rtol=1e-6)
