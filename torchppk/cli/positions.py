"""A function that takes its controls by position, from a table that has more columns than it uses.

The table's first spare column would then pass for ``x[:, 0]``. Which column is meant is put to the data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice, product
from typing import Any

import torch

from ..calibration import calibrate
from ..campaigns.expensive import Expensive
from ..files.study import Study
from ..fit import Fit
from ..problem.simulator.derivatives import computing
from ..problem.simulator.simulator import silent

__all__ = ["check_positions", "describe_positions"]

_CLEARLY = 2.0  # the ratio of two root mean square misfits that is more than one method's difference from another
_MOST_SWAPS = 6  # each costs a fit by least squares
_NUDGE = 0.1  # by which a column that does not vary is moved, relative to its size
_ADVICE = "Name the controls, in the simulator's order, with --control."


def describe_positions(study: Study) -> str:
    places = ", ".join(f"x[:, {i}] = {name}" for i, name in enumerate(study.x))
    return f"The simulator gets {places}. To choose other columns or another order, use --control."


def check_positions(
    fit: Fit, simulator: Any, study: Study, options: dict[str, Any], asked_for: Sequence[str | int]
) -> list[str]:
    """Warnings. It raises if an unused column fits clearly better in the place of a used one."""
    names = list(study.x)
    if isinstance(simulator, Expensive):  # no run can be spared, so its source must tell
        unused = [name for i, name in enumerate(names) if asked_for and i not in asked_for]
        return [f"The simulator seems to make no use of {', '.join(unused)}. {_ADVICE}"] if unused else []
    used = [i for i in range(len(names)) if _is_used(fit, i)]
    spare = [i for i, name in enumerate(names) if i not in used and study.x[name].nunique() > 1]
    warnings = []
    for taken, other in islice(product(used, spare), _MOST_SWAPS):
        order = list(names)
        order[taken], order[other] = names[other], names[taken]
        ours, theirs = _misfit(fit), _least_misfit(simulator, study, order, options)
        doubt = f"The simulator took {names[taken]!r} as x[:, {taken}] and made no use of {names[other]!r}"
        if _CLEARLY * theirs < ours:
            raise ValueError(f"{doubt}, which fits far better in that place. {_ADVICE}")
        if theirs < _CLEARLY * ours:
            warnings.append(f"{doubt}, which fits about as well in that place. {_ADVICE}")
    return warnings


def _outputs(fit: Fit, x: torch.Tensor) -> torch.Tensor:
    """(n, k) at the estimate, from the function as it is."""
    (caller,) = fit.loss.problem.simulator.callers
    with computing(), torch.no_grad():
        return caller.at(x, silent)(fit.theta[None])[0]


def _is_used(fit: Fit, column: int) -> bool:
    data = fit.loss.problem.data
    x = data.x if _outputs(fit, data.x).isfinite().any() else data.settings  # a solver may need its rows sorted
    moved = x.clone()
    moved[:, column] = x[:, column].roll(1)
    if moved.equal(x):
        moved[:, column] += _NUDGE * (x[:, column].abs() + 1)
    try:
        return not torch.allclose(_outputs(fit, moved), _outputs(fit, x), rtol=0, atol=0, equal_nan=True)
    except (ValueError, RuntimeError):  # it objects to the change
        return True


def _misfit(fit: Fit) -> float:
    problem = fit.loss.problem
    data = problem.data
    with computing(), torch.no_grad():
        outputs = problem.at_data(problem.space.to_point(fit.theta)[None])[0]
    return float((data.y / data.scale - outputs[data.setting]).square().nanmean().sqrt())


def _least_misfit(simulator: Any, study: Study, order: list[str], options: dict[str, Any]) -> float:
    """With the columns in this ``order``. It is infinite if the simulator cannot take them so."""
    try:
        return _misfit(calibrate(simulator, study.x[order], study.y, **options, method="ls", progress=False))
    except (ValueError, RuntimeError):
        return math.inf
