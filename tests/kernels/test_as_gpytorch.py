"""The projected kernels by GPyTorch's own rules."""

import unittest

import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

import torchppk

from ..helpers import close, decay, decay_data

KINDS = [torchppk.ProjectedKernel, torchppk.OrthogonalKernel]
X = decay_data(6)[0]


def ripple(x, theta):
    return torch.sin(theta[0] * x.sum(1))


class AnyWidth:
    """GPyTorch's cases give no width, so the simulator's nodes take that of the data which each case makes."""

    def create_kernel(self, width, base, **options):
        rule = torchppk.Quadrature.sobol([(-2, 2)] * width, 32)
        return self.kind(base, ripple, [0.4], rule, **options)

    def create_kernel_no_ard(self, **options):
        width = self.width()
        return self.create_kernel(width, torchppk.MaternKernel(batch_shape=options.get("batch_shape")), **options)

    def create_kernel_ard(self, num_dims, **options):
        base = torchppk.MaternKernel(ard_num_dims=num_dims, batch_shape=options.get("batch_shape"))
        return self.create_kernel(num_dims, base, **options)

    def width(self):
        return {"test_active_dims_list": 4, "test_active_dims_range": 6}.get(self._testMethodName, 2)


class TestProjected(AnyWidth, BaseKernelTestCase, unittest.TestCase):
    kind = torchppk.ProjectedKernel


class TestOrthogonal(AnyWidth, BaseKernelTestCase, unittest.TestCase):
    kind = torchppk.OrthogonalKernel


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_is_its_members_and_the_users_rule_is_left_alone(kind):
    rule, thetas = torchppk.Quadrature.gauss([(0, 3)], 16), torch.tensor([[0.5, 4.0], [1.5, 6.0]]).double()
    base = torchppk.MaternKernel(batch_shape=torch.Size([2])).double()
    base.lengthscale = torch.tensor([0.5, 2.0]).double().view(2, 1, 1)
    batch = kind(base, decay, thetas, rule, batch_shape=torch.Size([2]))
    for i in range(2):
        alone = kind(base[i], decay, thetas[i], rule)(X).to_dense()
        close(batch(X).to_dense()[i], alone, atol=1e-12)
        close(batch(X)[i].to_dense(), alone, atol=1e-12)
    batch.float()
    assert rule.nodes.dtype == torch.float64
