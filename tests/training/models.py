"""Modules as users write them, and a training loop. The data are those of a decay with rate 0.7 and scale 5."""

import torch
from torch import nn

from ..helpers import decay_data

X, Y = (tensor.float() for tensor in decay_data(30, noise=0.03))


class Decay(nn.Module):
    def __init__(self, rate=1.0, scale=4.0):
        super().__init__()
        self.rate, self.scale = nn.Parameter(torch.tensor(rate)), nn.Parameter(torch.tensor(scale))

    def forward(self, x):
        return self.scale * torch.exp(-self.rate * x[:, 0])


class Nested(nn.Module):
    """A plane in features of x, with a weight that is frozen."""

    def __init__(self):
        super().__init__()
        self.head, self.gain = nn.Linear(2, 1), nn.Parameter(torch.tensor(2.0), requires_grad=False)

    def forward(self, x):
        return self.gain * self.head(torch.cat([x, x**2], 1))


def train(value, optimizer, steps):
    def closure():
        optimizer.zero_grad()
        result = value()
        result.backward()
        return result

    for _ in range(steps):
        optimizer.step(closure)
