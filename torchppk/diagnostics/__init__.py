"""Reasons to doubt a calibration, as sentences that say what to do. Each check is a function of a solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..inference.estimate import Estimates, Solution
from . import domain_checks, label_checks, noise_checks, parameter_checks, simulator_checks

__all__ = ["diagnose", "diagnose_draws", "diagnose_simulator"]

# The warnings are given in this order: those of the inputs, those of the form of model, and those of the result.
_OF_INPUTS = (simulator_checks.was_read_on_a_guess, simulator_checks.mixes_rows)
_WITH_CONTROLS = (
    noise_checks.few_points,
    noise_checks.tied_at_a_limit,
    domain_checks.domain_past_data,
    label_checks.differs_by_label,
)
_WITHOUT_CONTROLS = (noise_checks.noise_unknown, noise_checks.few_repeats, noise_checks.cannot_match)
_OF_EMULATORS = (
    simulator_checks.poor_or_extrapolating,
    simulator_checks.among_failures,
    simulator_checks.estimate_avoided,
    simulator_checks.error_left_out,
)
_OF_RESULT = (
    parameter_checks.on_a_bound,
    parameter_checks.on_a_constraint,
    parameter_checks.on_an_edge,
    parameter_checks.moves_in_steps,
    parameter_checks.not_identified,
    parameter_checks.at_odds_with_data,
    parameter_checks.not_converged,
    parameter_checks.found_only_once,
    parameter_checks.failed_region,
    parameter_checks.rival_minimum,
    parameter_checks.biased,
    domain_checks.coarse_quadrature,
    *_OF_EMULATORS,
    simulator_checks.error_dominates,
)


class Diagnosis(NamedTuple):
    warnings: list[str]
    outliers: list[list[int]]
    """The row of y and the response of each outlier."""
    remarks: dict[str, str]
    """The summary's rows on the noise."""


def diagnose(solution: Solution) -> Diagnosis:
    if not solution.model.learns_discrepancy:
        return Diagnosis(_warnings(solution, _WITHOUT_CONTROLS), [], {})
    outliers, warnings = noise_checks.find_outliers(solution)
    warnings += _warnings(solution, _WITH_CONTROLS)
    return Diagnosis(warnings, outliers.nonzero().tolist(), noise_checks.noise_remarks(solution))


def diagnose_draws(solution: Solution) -> list[str]:
    """Return the warnings that need the draws of θ*, which are made only on demand."""
    return [*solution.target.draws.doubts(), *simulator_checks.draws_avoided(solution)]


def diagnose_simulator(estimates: Estimates) -> list[str]:
    """Return those warnings about the inputs and the simulator that hold for specimens too."""
    return [sentence for check in (*_OF_INPUTS, *_OF_EMULATORS) for sentence in check(estimates)]


def _warnings(solution: Solution, of_model: Sequence[Callable[[Solution], Iterator[str]]]) -> list[str]:
    checks = [*_OF_INPUTS, *of_model, *_OF_RESULT]
    return list(dict.fromkeys(sentence for check in checks for sentence in check(solution)))
