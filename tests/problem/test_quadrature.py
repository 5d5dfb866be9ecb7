import numpy as np
import pytest
import torch

import torchppk
from torchppk import Quadrature

from ..helpers import close, tensor


def test_gauss_is_exact_for_polynomials():
    rule = Quadrature.gauss([(0, 2), {1, 3}, 5.0], 3)
    a, b, c = rule.nodes.T
    close(rule.weights @ (a**5 * b * c), 32 / 6 * 2 * 5, rtol=1e-13)
    assert rule.nodes.shape == (6, 3)


@pytest.mark.parametrize(("rule", "error"), [(Quadrature.sobol, 2e-3), (Quadrature.monte_carlo, 0.1)])
def test_random_rules_are_seeded_and_converge(rule, error):
    made = rule([(0, 1), (2, 4), {0, 1}], 2048, seed=1)
    close(made.weights @ made.nodes.sum(1), 4.0, atol=error)
    assert made.nodes.equal(rule([(0, 1), (2, 4), {0, 1}], 2048, seed=1).nodes)
    assert not made.nodes.equal(rule([(0, 1), (2, 4), {0, 1}], 2048, seed=2).nodes)


def line(x, theta):
    return theta[0] * x[:, 0]


def test_an_operating_distribution_sets_the_target():
    x = torch.linspace(0, 1, 25).double()
    nodes, weights = tensor([0.2, 0.5, 0.9]), tensor([7.0, 2.0, 1.0])
    fit = torchppk.calibrate(line, x, x**2, [(0, 2)], quadrature=Quadrature(nodes, weights))
    close(fit.theta[0], (weights @ nodes**3) / (weights @ nodes**2), atol=1e-3)


@pytest.mark.parametrize("domain", [None, [(0, 1), {0, 1}, 7.0]])
def test_constant_and_discrete_controls(domain):
    u = np.tile(np.linspace(0, 1, 12), 2)
    x = np.stack([u, np.repeat([0.0, 1.0], 12), np.full(24, 7.0)], 1)

    def simulator(x, theta):
        assert ((x[:, 1] == 0) | (x[:, 1] == 1)).all()
        return theta[0] * x[:, 0] * (1 + x[:, 1])

    fit = torchppk.calibrate(simulator, x, u**2, [(0, 2)], domain)
    close(fit.theta[0], (3 / 4) / (5 / 3), atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([0, 1], [1]), "weights must have shape"), (([0, 1], [1, -1]), "negative"), (([0, np.nan],), "nodes has NaN")],
)
def test_bad_rules_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Quadrature(*arguments)


def test_a_huge_rule_is_refused_before_it_is_made():
    with pytest.raises(ValueError, match="32,768"):
        Quadrature.gauss([(0, 1)] * 12, 20)
