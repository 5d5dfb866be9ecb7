"""Doubts about a prediction."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ..estimation.prediction import Prediction
from ..estimation.solution import Solution
from ..problem.domain import Axis
from ..problem.problem import Problem

__all__ = ["doubts_about"]

_SLACK = 0.1  # the share of its range, on its own scale, by which a control may leave it without a word
_ROUNDING = 1e-6  # of a constant control, which may have been through float32


def doubts_about(prediction: Prediction, solution: Solution) -> Iterator[str]:
    """Sentences about a prediction that extrapolates, or that the simulator could not make."""
    problem, x = solution.problem, prediction.x.detach()
    if not prediction.mean.isfinite().all():
        yield "The simulator failed or returned NaN at some of these settings, so the prediction holds NaN."
    for control in range(x.shape[1]):
        yield from _extrapolation(problem, x[:, control], control)
    theta = problem.space.to_user(solution.point[None])
    for caller in problem.simulator.emulators.values():
        yield from caller.extrapolation(x, theta)


def _extrapolation(problem: Problem, values: Tensor, control: int) -> Iterator[str]:
    data = problem.data
    name, text = data.controls[control], data.codings[control].text
    whole = problem.span()[control]
    if _leaves(values, whole):
        yield (
            f"The prediction extrapolates: {name} goes outside {text(whole.low)} to {text(whole.high)}, which the "
            "data and the domain cover. The discrepancy there is a guess."
        )
    elif data.codings[control].discrete and not whole.holds(values.cpu().numpy()).all():
        yield f"The prediction takes {name} off its levels, {whole.describe(text)}. The discrepancy there is a guess."
    elif len(problem.domain.boxes) > 1:
        beyond = [response for j, response in enumerate(data.names) if _leaves(values, problem.span(j)[control])]
        if beyond:
            yield (
                f"The prediction extrapolates for {', '.join(beyond)}: {name} goes outside the range where that was "
                "measured and judged. The discrepancy there is a guess."
            )


def _leaves(values: Tensor, axis: Axis) -> bool:
    rounding = _ROUNDING * abs(axis.high)
    low, high, places = (axis.coordinate(each) for each in (axis.low, axis.high, values.cpu().numpy()))
    slack = _SLACK * axis.width or axis.coordinate(axis.high + rounding) - high
    return bool(((places < low - slack) | (places > high + slack)).any())
