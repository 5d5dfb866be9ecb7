from pathlib import Path

import numpy as np
import torch

import torchppk

FILES = Path(__file__).parent / "files"
ROOT = Path(__file__).resolve().parents[1]
RATE, SCALE = 0.7, 5.0
TRUTH = torch.tensor([RATE, SCALE], dtype=torch.float64)
BOUNDS = {"rate": (0.1, 3), "scale": (1, 10)}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def decay(x, theta):
    return theta[1] * torch.exp(-theta[0] * x[:, 0])


def numpy_decay(x, theta):
    return theta[1] * np.exp(-np.asarray(theta[0]) * np.asarray(x)[:, 0])


def decay_data(n=30, noise=0.02, seed=0):
    x = torch.linspace(0, 3, n, dtype=torch.float64)[:, None]
    return x, decay(x, TRUTH) + noise * torch.from_numpy(np.random.default_rng(seed).standard_normal(n))


def kernel(lengthscale, nu=2.5):
    made = torchppk.MaternKernel(nu).double()
    made.lengthscale = tensor(lengthscale)
    return made


def close(actual, expected, rtol=0.0, atol=0.0):
    writable = (v.copy() if isinstance(v, np.ndarray) else v for v in (actual, expected))  # pandas' are read-only
    actual, expected = (torch.as_tensor(v, dtype=torch.float64).detach().cpu() for v in writable)
    torch.testing.assert_close(actual, expected, rtol=rtol, atol=atol)


def covers(interval, truth):
    return bool(((interval[..., 0] <= truth) & (truth <= interval[..., 1])).all())


def said(fit, *words):
    """Whether one warning holds all the words."""
    return any(all(word in sentence for word in words) for sentence in fit.warnings)
