"""The likelihood of the hyperparameters, with every form of noise at once, against its formula."""

import numpy as np
import pytest
import torch

from torchppk import Noise
from torchppk.model.hyperparameters import Hyperposterior
from torchppk.model.likelihood import GPOptions
from torchppk.model.posing import build_problem
from torchppk.model.reality import tangent_of
from torchppk.model.residuals import split_residuals
from torchppk.problem.noise.structures import PROPORTIONAL, NoiseStructure
from torchppk.problem.specification import parse_arguments

from .. import oracle
from ..helpers import BOUNDS, TRUTH, close, decay, decay_data, tensor

X, Y = decay_data(16)
BATCH = np.arange(16) % 4
POINTS = tensor([[2.0, 3.0, 0.4, 5.0, 0.5, 0.1], [4.0, 0.5, 1.1, 0.7, 2.0, 3.0]]).log()
"""1 / lengthscale, growth, length, odds, offsets and nugget."""


@pytest.fixture(scope="module")
def posterior():
    options = {"quadrature": None, "scales": [1.0], "seed": 0, "device": None}
    problem = build_problem(parse_arguments(decay, X, Y, BOUNDS, None, noise=Noise(groups=BATCH), **options), decay)
    (residuals,) = split_residuals(problem, GPOptions(), *tangent_of(problem.at_data, TRUTH))
    form = NoiseStructure(PROPORTIONAL, along=0, restarts="never", grouped=True)
    return Hyperposterior(residuals, problem.observations.family(0, form, decay(X, TRUTH)), 100)


def restricted_likelihood(point):
    """Its negative logarithm, up to a constant."""
    rate, growth, length, odds, offsets, nugget = point.exp()
    reality, trend = decay(X, TRUTH), oracle.sensitivities(decay, X, TRUTH)
    variances = 1 + growth * reality**2 / reality.square().mean()
    sd = (variances / variances.log().mean().exp()).sqrt()
    serial = (torch.eye(16) + odds * torch.exp(-(X - X.T).abs() / length)) / (1 + odds)
    noise = sd[:, None] * serial * sd + offsets * tensor(np.equal.outer(BATCH, BATCH))
    contrasts = torch.linalg.svd(trend).U[:, 2:]
    covariance = contrasts.T @ (oracle.matern(X, X, 3 / rate) + nugget * noise) @ contrasts
    values = contrasts.T @ (Y - reality)
    return (covariance.logdet() + 14 * (values @ torch.linalg.solve(covariance, values)).log()) / 2


def test_the_likelihood_is_the_restricted_one(posterior):
    ours = posterior.evaluate(POINTS)[0] - posterior.hyperprior(POINTS)[0]
    close(ours[0] - ours[1], restricted_likelihood(POINTS[0]) - restricted_likelihood(POINTS[1]), atol=0.01)


def test_the_gradient_matches_differences(posterior):
    steps = 1e-6 * torch.eye(6, dtype=torch.float64)
    rises = posterior.evaluate(POINTS[0] + steps)[0] - posterior.evaluate(POINTS[0] - steps)[0]
    close(posterior.evidence(POINTS[:1])[1][0], rises / 2e-6, atol=1e-6)
