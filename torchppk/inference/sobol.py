"""Which parameters the data can see: Sobol indices of the simulator at the measured settings.

A response's index is the variance that a parameter accounts for, summed over its measurements, as a share of the whole
variance summed likewise. Responses may have any units, so the index of several is the mean of theirs.
"""

from __future__ import annotations

import math
from numbers import Integral

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..model.posing import Problem
from ..problem.quadrature import sobol_points
from .linearisation import Linearisation

__all__ = ["FEWEST_SAMPLES", "MOST_MEASUREMENTS", "calls_for", "default_samples", "plausible_box", "sobol_sensitivity"]

FEWEST_SAMPLES = 64
"""With fewer, an index is typically out by more than 0.1."""
MOST_MEASUREMENTS = 256
"""So many measurements of a response, taken at random, stand for any more."""

_MOST_SAMPLES = 1024  # by default: they place the indices of a smooth simulator to about 0.01
_CALLS = 4096  # by default, of a simulator that cannot be batched: about as many as a fit with its interval takes
_NUMBERS = 2**22  # outputs, 32 MB, past which fewer measurements are taken
_MOST_NUMBERS = 2**23  # and past which fewer samples are, by default
_FEWEST_MEASUREMENTS = 16  # of each response, however many numbers that makes
_CARELESS = 10.0  # bounds or a prior that are so many times wider than the span say nothing of the parameter
_SURE_OF_SIGN = 4.0  # standard errors from 0
_LEAST_PRIOR_DRAWS = 64  # within the bounds, for their quantiles to stand for the prior's
_BLOCKS = 8  # of the samples, whose scatter gives the error
_FEWEST_WORKING = 16
_ROUGH = 0.1  # an error that can reverse the order of the parameters that matter
_ROUNDING = 1e-12  # of a response's size: one that varies less does not depend on θ


def calls_for(problem: Problem, samples: int) -> int:
    return samples * (problem.space.size + 2)


def default_samples(problem: Problem) -> int:
    """Choose the number of samples by calls and not by time, so that the result is the same on any machine."""
    data, samples = problem.data, _MOST_SAMPLES
    most_calls = _MOST_NUMBERS // (len(data.names) * min(len(data.y), _FEWEST_MEASUREMENTS))
    if not problem.simulator.is_cheap:
        most_calls = min(most_calls, _CALLS)
    while calls_for(problem, samples) > most_calls and samples > FEWEST_SAMPLES:
        samples //= 2
    return samples


def plausible_box(local: Linearisation, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bounds or, where they are careless or infinite, a span about ``centre`` that keeps a sure sign."""
    space = local.space
    has_sign = ~space.in_logs & (centre.abs() > _SURE_OF_SIGN * local.standard_error)
    lowest = torch.where(has_sign & (centre > 0), space.lower.clamp(min=0), space.lower)
    highest = torch.where(has_sign & (centre < 0), space.upper.clamp(max=0), space.upper)
    lower = torch.minimum(centre - local.span / 2, highest - local.span).clamp(min=lowest)
    upper = torch.minimum(lower + local.span, highest)
    is_careless = space.width > _CARELESS * local.span
    return torch.where(is_careless, lower, space.lower), torch.where(is_careless, upper, space.upper)


def _prior_draws(local: Linearisation, i: int) -> np.ndarray | None:
    """Return the prior's draws of coordinate ``i`` within its bounds, or None if it has no prior or a vague one."""
    space = local.space
    column = int(space.free[i])
    sample = None if space.prior is None else space.prior.sample_of(column)
    if sample is None:
        return None
    entry = space.entries[column]
    inside = sample[(entry.low < sample) & (sample < entry.high)]
    if len(inside) < _LEAST_PRIOR_DRAWS:
        return None
    draws = np.log(inside) if entry.logarithmic else inside
    return None if stats.iqr(draws) > _CARELESS * float(local.span[i]) else draws


def _spread(local: Linearisation, unit: np.ndarray) -> Tensor:
    """Map uniform places (..., q) in the unit cube to points that follow the priors or fill the plausible box."""
    lower, upper = plausible_box(local, local.point)
    points = torch.lerp(lower, upper, like(unit, lower))
    for i in range(local.space.size):
        draws = _prior_draws(local, i)
        if draws is not None:
            points[..., i] = like(np.quantile(draws, unit[..., i]), points)
    return points


def _design(samples: int, size: int, seed: int) -> np.ndarray:
    """Make Saltelli's design (q + 2, samples, q): A, B, and A with each of its columns in turn taken from B."""
    first, second = np.hsplit(sobol_points(samples, 2 * size, seed), 2)
    mixed = [np.where(np.arange(size) == i, second, first) for i in range(size)]
    return np.stack([first, second, *mixed])


def _simulate(problem: Problem, points: Tensor, responses: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs (q + 2, M, samples) at M measurements of ``responses``, and the response of each."""
    data, flat = problem.data, points.flatten(0, 1)
    count = int(np.clip(_NUMBERS // (len(flat) * len(responses)), _FEWEST_MEASUREMENTS, MOST_MEASUREMENTS))
    rows = data.sample_rows(count)
    places, columns = (~data.y[rows][:, responses].isnan()).nonzero().unbind(1)
    wanted = torch.tensor(responses, device=columns.device)[columns]
    evaluator = problem.simulator.at(data.x[rows])
    outputs = by_rows(lambda part: evaluator(part)[:, places, wanted], flat, width=evaluator.width)
    return outputs.unflatten(0, points.shape[:2]).mT.cpu().numpy(), columns.cpu().numpy()


def _variances(outputs: np.ndarray) -> np.ndarray:
    """Estimate each output's first-order, total and whole variance (3, M, q), from ``outputs`` (q + 2, M, samples)."""
    centred = outputs - outputs[:2].mean((0, 2))[:, None]
    size, measurements, count = len(outputs) - 2, outputs.shape[1], outputs.shape[2]
    # SciPy takes 2ⁿ samples, and more than one output. Zeros add nothing to either sum in an index.
    samples = 2 ** math.ceil(math.log2(count))
    padded = np.pad(centred, ((0, 0), (0, 1), (0, samples - count)))
    indices = stats.sobol_indices(func={"f_A": padded[0], "f_B": padded[1], "f_AB": padded[2:]}, n=samples, rng=0)
    shares = np.reshape([indices.first_order, indices.total_order], (2, -1, size))[:, :measurements]
    return np.concatenate([shares, np.ones_like(shares[:1])]) * centred[:2].var((0, 2))[:, None]


def _indices(variances: np.ndarray) -> np.ndarray:
    """Average the first-order and total indices (2, q) over the ``variances`` (3, responses, q)."""
    if not variances.shape[1]:
        return np.zeros((2, variances.shape[2]))
    return (variances[:2] / variances[2].clip(min=np.finfo(float).tiny)).mean(1)


def _working(outputs: np.ndarray) -> np.ndarray:
    """Keep the samples in which no call failed."""
    works = np.isfinite(outputs).all((0, 1))
    if works.sum() < _FEWEST_WORKING:
        raise ValueError(
            f"The simulator failed in {np.mean(~works):.0%} of the {len(works)} samples, which leaves too few for "
            "Sobol indices. Narrow the bounds to where it works."
        )
    return outputs if works.all() else outputs[..., works]


def _doubts(failed: float, error: float, samples: int) -> list[str]:
    sentences = []
    if failed:
        sentences.append(
            f"The simulator failed in {100 * failed:.3g}% of the samples for the Sobol indices, so they describe only "
            "the part of the ranges where it works."
        )
    if error > _ROUGH:
        sentences.append(
            f"The Sobol indices are rough: with {samples} samples their error is up to {error:.2f}. Give "
            "fit.sensitivity more samples, or narrow the bounds."
        )
    return sentences


def _read_samples(samples: int) -> int:
    if not isinstance(samples, Integral) or samples < FEWEST_SAMPLES:
        raise ValueError(f"samples must be a whole number, at least {FEWEST_SAMPLES}, not {samples!r}.")
    return 2 ** math.ceil(math.log2(samples))


def sobol_sensitivity(local: Linearisation, samples: int, response: int | None) -> tuple[pd.DataFrame, list[str]]:
    """Estimate the indices of one ``response``, or of all, with any warnings. ``samples`` rises to a power of two."""
    problem, space, model = local.problem, local.space, local.loss.model
    samples = _read_samples(samples)
    responses = list(range(len(problem.data.names))) if response is None else [response]
    points = _spread(local, _design(samples, space.size, model.options.seed))
    outputs, columns = _simulate(problem, points, responses)
    outputs = _working(outputs)

    membership = columns == np.arange(len(responses))[:, None]
    averaging = membership / membership.sum(1, keepdims=True)
    variances = averaging @ _variances(outputs)
    varies = variances[2, :, 0] > _ROUNDING**2 * averaging @ np.square(outputs[0]).mean(1)
    first_order, total_order = _indices(variances[:, varies]).clip(0, 1)
    by_block = [_indices(averaging[varies] @ _variances(block)) for block in np.array_split(outputs, _BLOCKS, axis=2)]
    error = np.std(by_block, axis=0, ddof=1).max(0) / math.sqrt(_BLOCKS)
    noise = np.array([model.priors[j].noise_variance for j in responses])

    low, high = space.free_values(_spread(local, np.repeat([[0.0], [1.0]], space.size, axis=1))).tolist()
    table = {
        "first_order": np.minimum(first_order, total_order),
        "total_order": total_order,
        "error": error,
        "signal_to_noise": np.sqrt(variances[1] / noise[:, None]).max(0),
        "low": low,
        "high": high,
    }
    doubts = _doubts(1 - outputs.shape[2] / samples, error.max(), samples)
    return pd.DataFrame(table, index=pd.Index(space.free_names, name="parameter")), doubts
