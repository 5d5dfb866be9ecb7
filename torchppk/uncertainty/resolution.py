"""The narrowest interval that is honest. Draws alone may give less: on a bound or an edge they all coincide.

There the interval reaches inward by a quantile of the normal distribution of the best fit without the bound, truncated
to the side that is allowed.
"""

from __future__ import annotations

import math

import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from .linearisation import Linearisation

__all__ = ["least_interval", "tail_length", "truncation"]

_DIGITS = 1e-9  # of a parameter's size: about what a search resolves


def least_interval(local: Linearisation, estimate: Tensor) -> Tensor:
    """(2, q): the ends about the point ``estimate`` that an interval holds at any level, for steps and rounding."""
    space, steps = local.space, local.loss.model.pilot.steps
    middle, rounding = steps.middle(estimate), _DIGITS * space.magnitude(estimate)
    lower = torch.minimum(middle - steps.width / 2, estimate - rounding)
    upper = torch.maximum(middle + steps.width / 2, estimate + rounding)
    return space.clamp(torch.stack([lower, upper]))


def truncation(local: Linearisation, estimate: Tensor) -> tuple[Tensor, Tensor]:
    """The standard error (q,) of the best fit without the bounds, and by how many of them (q,) it overshoots.

    The error is negative where the allowed side is below ``estimate``. Both are 0 away from any bound or edge.
    """
    space = local.space
    outward = torch.zeros_like(estimate) if local.edge is None else local.edge
    outward = outward + (estimate >= space.upper).to(outward) - (estimate <= space.lower).to(outward)
    error = local.unbounded_covariance.diagonal().clamp(min=0).sqrt()
    overshoot = (local.inverse @ local.gradient).abs() / error
    is_truncated = (outward != 0) & error.isfinite() & overshoot.isfinite()
    return torch.where(is_truncated, -outward.sign() * error, 0.0), torch.where(is_truncated, overshoot, 0.0)


def tail_length(overshoot: Tensor, level: float) -> Tensor:
    """The t, in standard errors, with P(Z < m + t | Z > m) = ``level``, for a standard normal Z and overshoot m."""
    cuts = overshoot.cpu().numpy()
    log_beyond = math.log1p(-level) + special.log_ndtr(-cuts)  # in logarithms, since far out the tail underflows
    return like(-special.ndtri_exp(log_beyond) - cuts, overshoot).clamp(min=0)
