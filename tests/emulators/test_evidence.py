"""The Matérn kernel, and the density that its hyperparameters are fitted by."""

import unittest

import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from torch.autograd.functional import hessian

from torchppk import MaternKernel
from torchppk_emulators.marginal_likelihood import LogMarginalPosterior
from torchppk_emulators.matern import correlate, matern

from ..helpers import close, tensor
from .samples import design, ringing


class TestRadialMatern(BaseKernelTestCase, unittest.TestCase):
    options = {"nu": 3.5}

    def setUp(self):
        self.enterContext(torch.random.fork_rng(devices=[]))
        torch.manual_seed(0)

    def create_kernel_no_ard(self, **kwargs):
        return MaternKernel(**self.options, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return MaternKernel(ard_num_dims=num_dims, **self.options, **kwargs)


class TestProductMatern(TestRadialMatern):
    options = {"product": True}


@pytest.mark.parametrize("product", [False, True])
@pytest.mark.parametrize("columns", [1, 3])
def test_the_density_and_its_gradient_match_a_plain_calculation(product, columns):
    x = tensor(design(15, 2))
    y, ones = tensor(ringing(x.numpy())[:, 5 : 5 + columns]), torch.ones(15, dtype=torch.float64)
    point = tensor([0.3, -0.2, -5.0]).requires_grad_()
    rate, nugget = point[:2].exp(), point[2].exp()
    matrix = matern(x * rate, x * rate, 2.5, product=product) + nugget * torch.diag(ones)
    inverse = torch.linalg.inv(matrix)
    residual = y - inverse.sum(0) @ y / inverse.sum()
    squares = (residual * (inverse @ residual)).sum(0)
    total = rate.sum() / 15**0.5 + nugget
    prior = 2.2 / 15**0.5 * total - 0.2 * total.log()
    expected = (matrix.logdet() + inverse.sum().log() + 14 * (squares / 14).log().mean()) / 2 + prior / columns
    value, gradient = LogMarginalPosterior(x, y.squeeze(1), ones[:, None], ones, product=product)(point.detach()[None])
    close(value[0], expected.detach(), rtol=1e-9)
    close(gradient[0], torch.autograd.grad(expected, point)[0], rtol=1e-6)


@pytest.mark.parametrize("product", [False, True])
def test_points_without_coordinates_are_perfectly_correlated(product):
    close(matern(torch.zeros(4, 2, 0), torch.zeros(3, 0), 2.5, product=product), torch.ones(4, 2, 3))


def test_the_handwritten_correlation_matches_autograd_to_second_order():
    runs = tensor(design(7, 3))
    points = torch.cat([runs[:1], tensor(design(2, 3, seed=1))]).requires_grad_()
    loads = tensor(design(3, 7, seed=2))

    def derivatives(function):
        def total(at):
            return (function(at) * loads).sum().square()

        return total(points), torch.autograd.grad(total(points), points)[0], hessian(total, points)

    found = derivatives(lambda at: correlate(at, runs))
    for ours, expected in zip(found, derivatives(lambda at: matern(at, runs, 2.5, product=True)), strict=True):
        close(ours, expected, atol=1e-10)
    assert correlate(torch.full((1, 40), 1e9), torch.zeros(2, 40)).tolist() == [[0.0, 0.0]]
