"""The corrected prediction of reality, with its pointwise bands and its derivative in the settings.

The derivative is by finite differences, since the simulator may be NumPy code and the bands hold quantiles of draws.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchppk_emulators.shared.chunks import by_rows
from torchppk_emulators.shared.names import hint

from ..problem.axes import Axis, DomainBox, check_positive
from ..problem.placement import Placement
from ..simulators.derivatives import no_graph
from .estimate import Solution
from .target import check_level, half_width, quantiles

__all__ = ["Prediction"]


_BANDS = ("reality", "simulator", "discrepancy", "measurement")
_DRAWS_WIDTH = 512  # a chunk of settings may be a few times the usual size, since draws are made once for each chunk
_STEP = 1e-4  # of a control's size: it leaves errors near 1e-8 from curvature, and 1e-3 from a float32 simulator
_NEAR_ZERO = 1e-2  # the share of a control's range below which its own value no longer sets its size

_Predictor = Callable[[Tensor], Tensor]
"""Maps settings (n, d) to values (n, ...), each row from its own setting."""


class Prediction:
    """What ``fit.predict(x)`` gives. Tensors are (n,), or (n, k) for k responses, or (k,) with no controls.

    If ``x`` requires a gradient, they are all differentiable in it. If y is complex, so are they all, and the real and
    imaginary parts of a band's ends are the ends for those parts.

    Attributes:
        mean: The estimate of reality: ``simulator + discrepancy``.
        simulator: The calibrated simulator alone.
        discrepancy: Its correction.
        lower, upper: The pointwise band for reality at ``level``, computed on first use.
    """

    def __init__(self, solution: Solution, x: Tensor, level: float, placement: Placement | None = None) -> None:
        self._solution, self._problem = solution, solution.problem
        self._deliver = (placement or Placement.beside(x)).deliver
        self._x, self.x, self.level = x, self._deliver(x), check_level(level)
        self._width = solution.model.process.rank // 4
        check_positive(x, self._problem.domain.log, self._problem.data.controls, "x")
        simulator = self._problem.simulator
        with no_graph():
            self._settings = x.detach().clone()
            simulator.check_settings(self._settings, solution.point)
            self._simulator = simulator.at(self._settings)(solution.point[None])[0]
        self._discrepancy = self._in_chunks(partial(solution.formula.discrepancy, solution.point), self._width)
        parts = torch.stack([self._simulator, self._discrepancy], -1)
        self._parts = self._differentiable(parts, lambda other: other._parts)
        self.simulator, self.discrepancy = self._for_user(self._parts)
        self.mean = self.simulator + self.discrepancy

    def _in_chunks(self, function: Callable[..., Tensor], width: int, *more: Tensor) -> Tensor:
        with no_graph():
            if not self._problem.simulator.row_policy.may_split(self._settings):
                return function(self._settings, *more)
            return by_rows(function, self._settings, *more, width=(width + 16) * len(self._problem.data.scale))

    def _differentiable(self, values: Tensor, taken_from: Callable[[Prediction], Tensor]) -> Tensor:
        """Join ``values`` to the graph of x. ``taken_from`` gets the same quantity from a prediction elsewhere."""
        solution, level = self._solution, self.level
        if not (self._x.requires_grad and torch.is_grad_enabled()):
            return values
        axes = self._problem.span()
        return _FiniteDifferences.apply(self._x, values, lambda x: taken_from(Prediction(solution, x, level)), axes)

    def _for_user(self, pair: Tensor) -> tuple[Tensor, Tensor]:
        """The two halves of ``pair`` (n, k, 2), in the user's units and shapes."""
        data = self._problem.data
        responses = data.parts.join(pair.movedim(-1, 0) * data.scale)
        first, second = responses.squeeze(2 if data.controls else 1)
        return self._deliver(first.contiguous()), self._deliver(second.contiguous())

    @cached_property
    def _reality(self) -> tuple[Tensor, Tensor]:
        return self.band("reality")

    @property
    def lower(self) -> Tensor:
        return self._reality[0]

    @property
    def upper(self) -> Tensor:
        return self._reality[1]

    def band(self, of: str = "reality") -> tuple[Tensor, Tensor]:
        """The lower and upper ends of a pointwise band.

        Args:
            of: ``"reality"``, a new ``"measurement"`` of typical precision, the ``"simulator"`` at θ*, or the
                ``"discrepancy"`` between reality and that.
        """
        if of not in _BANDS:
            raise ValueError(f"There is no band of {of!r}. {hint(of, _BANDS)}")
        self._problem.simulator.check_unchanged()
        return self._for_user(self._ends(of))

    def _ends(self, of: str) -> Tensor:
        """Return the lower and upper ends (n, k, 2) of a band, in units of scale."""
        if of in ("reality", "measurement"):
            ends = self._ends_about_mean(noisy=of == "measurement")
        else:
            ends = self._ends_from_draws(of)
        return self._differentiable(ends, lambda other: other._ends(of))

    def _ends_about_mean(self, noisy: bool) -> Tensor:
        centre = self._simulator + self._discrepancy
        function = partial(half_width, self._solution.target, level=self.level, noisy=noisy)
        half = self._in_chunks(function, self._width, centre)
        return torch.stack([centre - half, centre + half], -1)

    def _ends_from_draws(self, of: str) -> Tensor:
        if not self._solution.formula.targets_l2:
            raise ValueError(f"This method does not estimate θ*, so it has no band of the {of}. Use method='ppk'.")
        estimate = self._simulator if of == "simulator" else self._discrepancy
        return self._in_chunks(lambda x, part: quantiles(self._draws(x, of), self.level, part), _DRAWS_WIDTH, estimate)

    def _draws(self, x: Tensor, of: str) -> Tensor:
        draws = self._solution.target.draws
        return draws.simulated(x) if of == "simulator" else draws.discrepancies(x)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, level={self.level})"


class _FiniteDifferences(torch.autograd.Function):
    """Joins ``values``, which ``predictor`` gave at ``x``, to the graph of ``x``. Levels have a slope of zero."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, values: Tensor, predictor: _Predictor, axes: DomainBox) -> Tensor:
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


def _slope(predictor: _Predictor, x: Tensor, values: Tensor, control: int, axis: Axis) -> Tensor:
    """Return the derivatives (n, values in a row) of the parabola through each setting and two neighbours."""
    near, far = _moves(x[:, control, None].detach(), axis)
    along = torch.arange(x.shape[1], device=x.device) == control
    near_rise = (predictor(x + near * along) - values).reshape(len(x), -1)
    far_rise = (predictor(x + far * along) - values).reshape(len(x), -1)
    return (near_rise * far / near - far_rise * near / far) / (far - near)


def _moves(values: Tensor, axis: Axis) -> tuple[Tensor, Tensor]:
    """Return two steps: one to each side, or both inwards at an end of the axis, past which the simulator may fail."""
    width = axis.width
    size = values * min(width, 1.0) if axis.log else values.abs().clamp(_NEAR_ZERO * width, width)
    step = _STEP * size
    at_low = (values - axis.low).abs() < step
    at_high = (values - axis.high).abs() < step
    near = torch.where(at_high, -step, step)
    return near, torch.where(at_low | at_high, 2 * near, -near)
