"""The default recipe, from a built model to θ̂."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch

from ..losses.formula import Formula
from ..losses.methods import find_method
from ..losses.minimise import minimise
from ..losses.ppk import read_penalty
from ..pilot.building import rebuild_model
from ..search.objective import ITERATIONS
from ..uncertainty.uncertainty import Uncertainty
from .bounds import prefer_bound, pressed_parameters
from .refinement import refine
from .solution import Solution

__all__ = ["Recipe", "estimate", "read_recipe", "solve"]


@dataclass(frozen=True)
class Recipe:
    """The user's choices about the method."""

    method: str
    settings: dict[str, Any] = field(default_factory=dict)
    """Of the method's formula."""
    iterations: int = ITERATIONS


def read_recipe(method: str, eta: float | str, penalty: str | None, max_iterations: int) -> Recipe:
    find_method(method)
    settings = read_penalty(eta, penalty)
    if method != "ppk" and (eta != 1 or penalty not in (None, "smoothed")):
        raise ValueError(f"eta and penalty belong to method 'ppk', but the method is {method!r}.")
    if not isinstance(max_iterations, int) or max_iterations < 0:
        raise ValueError(f"max_iterations must be a whole number that is not negative, not {max_iterations!r}.")
    return Recipe(method, settings if method == "ppk" else {}, max_iterations)


def solve(uncertainty: Uncertainty, recipe: Recipe) -> Solution:
    """``uncertainty`` holds the model, and all else that does not depend on the method."""
    tuned = find_method(recipe.method).formula(uncertainty.model, **recipe.settings).tuned()
    if tuned.targets_l2 and not tuned.problem.data.controls:
        return _best_fit(tuned, uncertainty)
    formula, minima = minimise(tuned, recipe.iterations, uncertainty.basins)
    solution = Solution(formula, minima, uncertainty.extended(minima.point))
    return refine(prefer_bound(solution, recipe.iterations), recipe.iterations)


def _best_fit(formula: Formula, uncertainty: Uncertainty) -> Solution:
    """With no controls, every method that aims at θ* has the minima of the estimated L2 loss."""
    minima = uncertainty.loss.landscape.minima(uncertainty.basins, iterations=0)
    formula = formula.holding(pressed_parameters(uncertainty.linearisation))
    return Solution(formula, minima._replace(value=formula.landscape().values(minima.point)), uncertainty)


def estimate(uncertainty: Uncertainty, recipe: Recipe) -> Solution:
    """As :func:`solve`. If that finds a better least-squares point, the model is fitted again to its residuals."""
    solution = solve(uncertainty, recipe)
    model = rebuild_model(uncertainty.model, torch.cat([solution.minima.point, solution.uncertainty.basins]))
    return solution if model is uncertainty.model else solve(Uncertainty.of(model), recipe)
