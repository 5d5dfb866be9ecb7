"""The derivative of a prediction in its settings.

It is taken by differences, since the simulator may be NumPy code, and the bands hold quantiles of many draws.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..problem.domain import Axis, Box

__all__ = ["with_slopes"]

_STEP = 1e-4  # of a control's size: it leaves errors near 1e-8 from curvature, and 1e-3 from a float32 simulator
_NEAR_ZERO = 1e-2  # the share of a control's range below which its own value no longer sets its size

Predictor = Callable[[Tensor], Tensor]
"""Settings (n, d) -> values (n, ...), each row from its own setting."""


def with_slopes(values: Tensor, x: Tensor, predictor: Predictor, axes: Box) -> Tensor:
    """``values``, which ``predictor`` gave at ``x``, joined to the graph of ``x``. Levels have a slope of zero."""
    if not (x.requires_grad and torch.is_grad_enabled()):
        return values
    return _Differences.apply(x, values, predictor, axes)


class _Differences(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, values: Tensor, predictor: Predictor, axes: Box) -> Tensor:
        output = values.clone()
        ctx.save_for_backward(x, output)
        ctx.predictor, ctx.axes = predictor, axes
        return output

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        x, values = ctx.saved_tensors
        columns = []
        for control, axis in enumerate(ctx.axes):
            if axis.levels:
                columns.append(torch.zeros_like(x[:, control]))
            else:
                slope = _slope(ctx.predictor, x, values, control, axis)
                columns.append((slope * gradients[0].reshape(len(x), -1)).sum(1))
        return torch.stack(columns, 1), None, None, None


def _slope(predictor: Predictor, x: Tensor, values: Tensor, control: int, axis: Axis) -> Tensor:
    """(n, values a row), from the parabola through each setting and two neighbours."""
    near, far = _moves(x[:, control, None].detach(), axis)
    along = torch.arange(x.shape[1], device=x.device) == control
    near_rise = (predictor(x + near * along) - values).reshape(len(x), -1)
    far_rise = (predictor(x + far * along) - values).reshape(len(x), -1)
    return (near_rise * far / near - far_rise * near / far) / (far - near)


def _moves(values: Tensor, axis: Axis) -> tuple[Tensor, Tensor]:
    """One to each side, or both inwards at an end of the axis, past which the simulator may fail."""
    width = axis.width
    size = values * min(width, 1.0) if axis.log else values.abs().clamp(_NEAR_ZERO * width, width)
    step = _STEP * size
    at_low = (values - axis.low).abs() < step
    at_high = (values - axis.high).abs() < step
    near = torch.where(at_high, -step, step)
    return near, torch.where(at_low | at_high, 2 * near, -near)
