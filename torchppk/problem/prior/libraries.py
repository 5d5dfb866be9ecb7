"""The distributions of torch and of SciPy, as densities."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, MixtureSameFamily, TransformedDistribution

from .density import SAMPLE_SIZE, Density

__all__ = ["densities_of"]

LogDensity = Callable[[np.ndarray], np.ndarray]


def densities_of(distribution: Any, label: str) -> list[Density]:
    """One density, or one for each entry of a batch. ``label`` names the argument."""
    if isinstance(distribution, Distribution):
        if getattr(_constraint(distribution), "is_discrete", False):
            raise ValueError(f"{label} is discrete, but a prior must have a density.")
        return _from_torch(distribution, label)
    is_frozen = not type(distribution).__name__.endswith("_gen")
    can_sample = hasattr(distribution, "rvs") or hasattr(distribution, "sample")
    if is_frozen and can_sample and hasattr(distribution, "logpdf"):
        return _from_scipy(distribution, label)
    raise ValueError(
        f"{label} must be a continuous distribution of torch or a frozen one of SciPy, such as "
        f"scipy.stats.norm(1, 0.1), not {type(distribution).__name__}."
    )


def _split(function: LogDensity, sample: np.ndarray, ends: Any, joint: bool, name: str, label: str) -> list[Density]:
    if sample.ndim > 2 or not np.isfinite(sample).all() or not np.ptp(sample, axis=0).all():
        raise ValueError(f"{label} must be a proper distribution of a number or a vector, with some spread.")
    table = sample.reshape(SAMPLE_SIZE, -1)
    support = np.stack([np.broadcast_to(np.asarray(end, float), table.shape[1:]) for end in ends])
    if joint:
        return [Density(function, table, support, name)]
    if sample.ndim == 1:
        return [Density(partial(_of_number, function), table, support, name)]
    columns = range(table.shape[1])
    return [Density(partial(_of_entry, function, i), table[:, [i]], support[:, [i]], name) for i in columns]


def _of_number(function: LogDensity, values: np.ndarray) -> np.ndarray:
    return function(values[:, 0])


def _of_entry(function: LogDensity, entry: int, values: np.ndarray) -> np.ndarray:
    return function(values)[:, entry]


def _from_scipy(distribution: Any, label: str) -> list[Density]:
    rng = np.random.default_rng(0)
    joint = not hasattr(distribution, "support")
    ends = (-np.inf, np.inf) if joint else distribution.support()
    if not hasattr(distribution, "rvs"):
        sample = distribution.sample(SAMPLE_SIZE, rng=rng)
    else:
        shape = () if joint else np.shape(distribution.median())
        sample = distribution.rvs(size=(SAMPLE_SIZE, *shape), random_state=rng)
    return _split(distribution.logpdf, np.asarray(sample, float), ends, joint, _scipy_name(distribution), label)


def _scipy_name(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return type(distribution).__name__.removesuffix("_frozen")
    given = [_number(value) for value in distribution.args]
    given += [f"{name}={_number(value)}" for name, value in distribution.kwds.items()]
    return f"{distribution.dist.name}({', '.join(given)})"


def _number(value: Any) -> str:
    return f"{float(value):g}" if np.ndim(value) == 0 else "..."


def _from_torch(distribution: Distribution, label: str) -> list[Density]:
    gpus = list(range(torch.cuda.device_count())) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(gpus):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[i] for i in gpus)):
            generator.manual_seed(0)
        sample = distribution.sample(torch.Size([SAMPLE_SIZE]))
    function = partial(_torch_log_density, _unchecked(distribution), sample.device)
    ends = [end.detach().cpu().numpy() for end in _torch_support(distribution)]
    joint = bool(distribution.event_shape)
    return _split(function, sample.double().cpu().numpy(), ends, joint, _torch_name(distribution), label)


def _torch_log_density(distribution: Distribution, device: torch.device, values: np.ndarray) -> np.ndarray:
    return distribution.log_prob(torch.tensor(values, device=device)).detach().double().cpu().numpy()


def _unchecked(distribution: Distribution) -> Distribution:
    """A copy that does not raise outside its support, nor outside that of one of a mixture's components."""
    relaxed = copy.copy(distribution)
    relaxed._validate_args = False
    for name, part in vars(distribution).items():
        if isinstance(part, Distribution):
            vars(relaxed)[name] = _unchecked(part)
    return relaxed


def _constraint(distribution: Distribution) -> Any:
    """None for a user's own distribution that states no support."""
    try:
        constraint: Any = distribution.support
    except NotImplementedError:
        return None
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def _torch_support(distribution: Distribution) -> tuple[torch.Tensor, torch.Tensor]:
    if isinstance(distribution, MixtureSameFamily) and not distribution.event_shape:
        low, high = _torch_support(distribution.component_distribution)
        return torch.atleast_1d(low).amin(-1), torch.atleast_1d(high).amax(-1)
    if type(distribution) is TransformedDistribution and not distribution.event_shape:
        low, high = _torch_support(distribution.base_dist)
        for transform in distribution.transforms:
            low, high = transform(low), transform(high)
        return torch.minimum(low, high), torch.maximum(low, high)
    constraint = _constraint(distribution)
    ends = getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)
    low, high = (torch.as_tensor(end, dtype=torch.float64) for end in ends)
    return low, high


def _torch_name(distribution: Distribution) -> str:
    try:
        names = list(distribution.arg_constraints)
    except NotImplementedError:
        names = []
    values = [getattr(distribution, name, None) for name in names]
    numbers = [f"{value.item():g}" for value in values if isinstance(value, torch.Tensor) and not value.ndim]
    name = type(distribution).__name__
    return f"{name}({', '.join(numbers)})" if numbers else name
