"""The narrowest interval that is honest. Draws alone may give less: on a bound or an edge they all coincide."""

from __future__ import annotations

import torch
from torch import Tensor

from .linearisation import Linearisation

__all__ = ["least_interval"]

_NORMAL_95 = 1.96
_DIGITS = 1e-9  # of a parameter's size: about what a search resolves


def least_interval(local: Linearisation, estimate: Tensor) -> Tensor:
    """(2, q): its lower and upper ends about the point ``estimate``."""
    space, steps = local.space, local.loss.model.pilot.steps
    middle, rounding = steps.middle(estimate), _DIGITS * space.magnitude(estimate)
    lower = torch.minimum(middle - steps.width / 2, estimate - rounding)
    upper = torch.maximum(middle + steps.width / 2, estimate + rounding)

    # Cut off m standard errors from its mean, a normal keeps a tail about 1 / (1 + m) as long.
    beyond = -local.inverse @ local.gradient
    error = local.unbounded_covariance.diagonal().clamp(min=0).sqrt()
    tail = (_NORMAL_95 * error / (1 + beyond.abs() / error)).nan_to_num(0.0, 0.0)
    outward = torch.zeros_like(estimate) if local.edge is None else local.edge
    outward = outward + (estimate >= space.upper).to(outward) - (estimate <= space.lower).to(outward)
    lower = torch.where(outward > 0, torch.minimum(lower, estimate - tail), lower)
    upper = torch.where(outward < 0, torch.maximum(upper, estimate + tail), upper)
    return space.clamp(torch.stack([lower, upper]))
