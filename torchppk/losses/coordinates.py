"""How a loss holds the θ that an optimiser trains: as logits of its own, or as the parameters of the user's module."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..problem.parameters import ParameterSpace
from ..problem.placement import convert
from ..problem.tensor_parameters import positions_by_tensor

__all__ = ["INSIDE", "Coordinates", "Logits", "OwnParameters"]

INSIDE = 1e-4
"""The share of its bounds by which a θ on a bound is put inside them, where an optimiser can still leave it."""

# A logit saturates, so an optimiser that has leapt towards a bound finds no gradient to come back by. Past a limit, a
# gradient that leads back is therefore given a slope that grows with the excess. On four curves, plain L-BFGS reached
# the minimum from 69% of random starts without this, and from all with it.
_SATURATED = 5.0  # the least such limit, which is 0.7% of the bounds from their end
_PAST_BEST = 3.0  # and how far it lies beyond the best fit, which careless bounds put near their end
_RESTORING = 0.4  # the slope for each unit of excess, as a share of that at the best fit


def _only_inward(values: Tensor, side: Tensor) -> Tensor:
    """Drop any gradient of ``values`` whose descent leads towards ``side``, which is 1 for up and -1 for down."""
    if values.requires_grad:
        values.register_hook(lambda gradient: None if gradient is None else gradient * (gradient * side >= 0))
    return values


class Coordinates(nn.Module):
    """The interface. Each method takes the loss, whose parameters may be replaced when it moves."""

    def trained(self, loss: Any) -> list[nn.Parameter]:
        raise NotImplementedError

    def point(self, loss: Any) -> Tensor:
        """Return the present θ as a point, with its graph."""
        raise NotImplementedError

    def place(self, loss: Any, point: Tensor, inside: float = INSIDE) -> None:
        """Set θ to ``point``."""
        raise NotImplementedError


class Logits(Coordinates):
    """θ is ``loss.raw_theta`` mapped into the bounds. ``best`` is the least-squares point."""

    limits: Tensor
    """(2, q): the logits below and above which the gradient is restored."""
    slopes: Tensor

    def __init__(self, space: ParameterSpace, best: Tensor) -> None:
        super().__init__()
        sides = best.new_tensor([[-1.0], [1.0]])
        beyond_centre = (sides * space.to_raw(best)).clamp(0, -math.log(torch.finfo(best.dtype).eps))
        has_lower, has_upper = space.lower.isfinite(), space.upper.isfinite()
        saturates = torch.stack([has_lower | has_upper, has_lower & has_upper])
        slopes = _RESTORING * space.log_slope(sides * beyond_centre).exp() * saturates
        self.register_buffer("limits", sides * (beyond_centre + _PAST_BEST).clamp(min=_SATURATED), persistent=False)
        self.register_buffer("slopes", torch.where(has_lower, slopes, -slopes), persistent=False)

    def trained(self, loss: Any) -> list[nn.Parameter]:
        return [loss.raw_theta]

    def point(self, loss: Any) -> Tensor:
        raw, held = loss.raw_theta, loss.raw_theta.detach()
        excess = held - held.clamp(*self.limits)
        slope = excess.abs() * torch.where(excess < 0, *self.slopes)
        return torch.addcmul(loss.problem.space.from_raw(raw), slope, _only_inward(raw - held, excess))

    def place(self, loss: Any, point: Tensor, inside: float = INSIDE) -> None:
        limit = math.log((1 - inside) / inside)
        with torch.no_grad():
            loss.raw_theta.copy_(loss.problem.space.to_raw(point).nan_to_num(posinf=limit, neginf=-limit))


class OwnParameters(Coordinates):
    """θ is the parameters of ``loss.module``. Bounds hold by projection, as in projected gradient descent."""

    def __init__(self, space: ParameterSpace) -> None:
        super().__init__()
        self._names = list(positions_by_tensor(space.names).items())
        self._is_bounded = any(math.isfinite(entry.low) or math.isfinite(entry.high) for entry in space.entries)

    def trained(self, loss: Any) -> list[nn.Parameter]:
        return [loss.module.get_parameter(name) for name, _ in self._names]

    def point(self, loss: Any) -> Tensor:
        """Reading θ first moves any parameter that has left its bounds back onto them."""
        space, parts = loss.problem.space, []
        for parameter, (_, places) in zip(self.trained(loss), self._names, strict=True):
            values = parameter.reshape(-1)
            if self._is_bounded:
                low, high = _bounds_for(parameter, space, slice(places.flat[0], places.flat[-1] + 1))
                parameter.data.clamp_(low.view_as(parameter), high.view_as(parameter))  # other graphs stay valid
                values = parameter.flatten().clone()
                values = _only_inward(values, (values >= high).to(low) - (values <= low).to(low))
            parts.append(convert(values, space.low))
        return space.to_point(torch.cat(parts))

    def place(self, loss: Any, point: Tensor, inside: float = INSIDE) -> None:
        theta = loss.problem.space.report(point.detach())
        with torch.no_grad():
            for parameter, (_, places) in zip(self.trained(loss), self._names, strict=True):
                parameter.copy_(convert(theta[places.flatten().tolist()], parameter).view_as(parameter))
            self.point(loss)  # rounding may have passed a bound


def _bounds_for(parameter: Tensor, space: ParameterSpace, places: slice) -> tuple[Tensor, Tensor]:
    """Return the bounds of these ``places`` in the precision of ``parameter``, rounded inward."""
    tiny = torch.finfo(parameter.dtype).tiny
    exact = torch.stack([torch.where(space.logarithmic, space.low.clamp(min=tiny), space.low), space.high])[:, places]
    rounded = exact.to(parameter.dtype)
    is_outside = (rounded < exact[0]) | (rounded > exact[1])
    low, high = torch.where(is_outside, rounded.nextafter(rounded.flip(0)), rounded).to(parameter.device)
    return low, high
