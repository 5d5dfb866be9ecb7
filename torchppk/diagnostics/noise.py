"""Doubts about the noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..discrepancy.hyperparameters import NOISELESS
from ..discrepancy.hyperprior import FEW
from ..discrepancy.mixture import Hyperparameters, mode_under, posterior_under
from ..discrepancy.residuals import split_residuals
from ..estimation.solution import Solution
from ..problem.noise.describing import name_form
from ..problem.noise.family import Form
from ..problem.problem import Problem
from .wording import parameters

__all__ = ["CHECKS"]

_IN_DOUBT = 0.3  # a rival form's share
_WIDER = 2.0  # the ratio of standard errors, under two forms, that changes the answer
_MOVED = 1.0  # and so does a shift of θ by this many of the smaller standard error


def few_points(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    if not problem.data.controls:
        return
    responses = zip(problem.data.names, problem.observations.responses, solution.model.priors, strict=True)
    for name, response, prior in responses:
        spare = len(response.rows) + response.repeats - problem.space.size / len(problem.data.names)
        if spare <= FEW and response.known_variance is None and prior.variance + prior.noise_variance > NOISELESS:
            yield (
                f"So few measurements of {name} cannot separate noise from discrepancy, and the interval may be "
                "too narrow if the noise is large. Give the noise if you know it, or repeat some measurements."
            )


def form_in_doubt(solution: Solution) -> Iterator[str]:
    problem, estimate = solution.problem, solution.model.reality()
    forms = problem.observations.fitted.forms
    if all(rival.share < _IN_DOUBT for weighed in forms for rival in weighed[1:]):
        return
    responses = split_residuals(problem, solution.model.tuning, *estimate.simulator.at_data)
    taken = [mode_under(estimate, residuals, weighed[0]) for residuals, weighed in zip(responses, forms, strict=True)]
    centre, error = _estimate_under(solution, taken)
    for column, (first, *rivals) in enumerate(forms):
        for rival in rivals:
            options = _options(problem, first.form, rival.form)
            if rival.share < _IN_DOUBT or not options:
                continue
            chosen = taken.copy()
            chosen[column] = mode_under(estimate, responses[column], rival)
            other_centre, other_error = _estimate_under(solution, chosen)
            smaller, larger = torch.minimum(error, other_error), torch.maximum(error, other_error)
            changed = (larger > _WIDER * smaller) | ((other_centre - centre).abs() > _MOVED * smaller)
            if changed.any():
                one, other = (name_form(w.form, problem.observations.stated, problem.data) for w in (first, rival))
                yield (
                    f"The form of the noise in {problem.data.names[column]} is in doubt: it may be ({one}) or "
                    f"({other}), and that matters for {parameters(problem.space, changed)}. The interval allows for "
                    f"both. To settle it, give noise={options}."
                )


def _estimate_under(solution: Solution, chosen: Sequence[Hyperparameters]) -> tuple[Tensor, Tensor]:
    """To first order, θ* (q,) less a constant, and its standard error."""
    estimate, linearisation = solution.model.reality(), solution.linearisation
    posterior = posterior_under(estimate, chosen, solution.model.tuning)
    smoothers, tangent = estimate.smoothers_of(posterior), estimate.simulator.on_nodes
    gains = 2 * linearisation.jacobian @ torch.linalg.inv(linearisation.hessian)
    loads = solution.problem.inner.weigh(gains.permute(2, 0, 1))
    reality = posterior.mean(tangent, [smoother.basis for smoother in smoothers])
    variance = posterior.functionals(loads, tangent, smoothers).covariance + linearisation.simulator_covariance
    return loads.flatten(1) @ (reality - estimate.values).flatten(), variance.diagonal().clamp(min=0).sqrt()


def _options(problem: Problem, one: Form, other: Form) -> str:
    """What would choose between two forms. Nothing does if they differ only in where their series restart."""
    options = []
    if one.proportional != other.proportional:
        options.append("Noise(proportional=True) or Noise(proportional=False) (--proportional, --no-proportional)")
    if one.along != other.along:
        along = other.along if one.along is None else one.along
        assert along is not None
        name = problem.data.controls[along]
        options.append(f"Noise(serial={name!r}) or Noise(serial=False) (--serial, --no-serial)")
    return ", and ".join(options)


CHECKS = (few_points, form_in_doubt)
