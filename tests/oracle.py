"""The formulas of docs/method.md, written densely and plainly, with none of the library's code."""

import math

import torch


def matern(x1, x2, lengthscale, nu=2.5):
    s = math.sqrt(2 * nu) * ((x1[:, None] - x2[None]) / lengthscale).square().sum(-1).sqrt()
    polynomial = {0.5: 1, 1.5: 1 + s, 2.5: 1 + s + s**2 / 3, 3.5: 1 + s + 2 * s**2 / 5 + s**3 / 15}
    return polynomial[nu] * torch.exp(-s)


def sensitivities(simulator, x, theta):
    return torch.func.jacfwd(lambda t: simulator(x, t))(theta)


class Dense:
    def __init__(self, simulator, kernel, nodes, weights):
        self.simulator, self.k, self.nodes, self.w = simulator, kernel, nodes, weights

    def parts(self, x, theta):
        g = sensitivities(self.simulator, self.nodes, theta)
        wg = self.w[:, None] * g
        a = sensitivities(self.simulator, x, theta) @ torch.linalg.inv(g.T @ wg)
        return a, self.k(x, self.nodes) @ wg, wg.T @ self.k(self.nodes, self.nodes) @ wg

    def projected(self, x1, x2, theta):
        (a1, h1, big_h), (a2, h2, _) = self.parts(x1, theta), self.parts(x2, theta)
        return self.k(x1, x2) - a1 @ h2.T - h1 @ a2.T + a1 @ big_h @ a2.T

    def orthogonal(self, x1, x2, theta):
        (_, h1, big_h), (_, h2, _) = self.parts(x1, theta), self.parts(x2, theta)
        return self.k(x1, x2) - h1 @ torch.linalg.solve(big_h, h2.T)

    def smooth(self, at, x, y, theta, lam, projected=True):
        k = (lambda a, b: self.projected(a, b, theta)) if projected else self.k
        ridge = len(x) * lam * torch.eye(len(x), dtype=x.dtype)
        return k(at, x) @ torch.linalg.solve(k(x, x) + ridge, y - self.simulator(x, theta))

    def loss(self, x, y, theta, lam, eta=0.0, penalty="smoothed"):
        r, ridge = y - self.simulator(x, theta), len(x) * lam * torch.eye(len(x), dtype=x.dtype)
        value = lam * r @ torch.linalg.solve(self.projected(x, x, theta) + ridge, r)
        return value + eta * self.w @ self.smooth(self.nodes, x, y, theta, lam, penalty == "projected") ** 2
