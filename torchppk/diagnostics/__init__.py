"""Reasons to doubt a calibration, as sentences that say what to do. Each check is a function of a solution."""

from __future__ import annotations

from ..inference.estimate import Solution
from . import domain_checks, noise_checks, parameter_checks, simulator_checks

__all__ = ["diagnose"]

_CHECKS = (
    simulator_checks.was_read_on_a_guess,
    simulator_checks.mixes_rows,
    noise_checks.few_points,
    noise_checks.tied_at_a_limit,
    noise_checks.noise_unknown,
    noise_checks.few_repeats,
    noise_checks.cannot_match,
    parameter_checks.on_a_bound,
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
    domain_checks.domain_past_data,
    simulator_checks.poor_or_extrapolating,
    simulator_checks.error_left_out,
    simulator_checks.error_dominates,
)
"""In the order in which their warnings are given."""


def diagnose(solution: Solution) -> list[str]:
    return list(dict.fromkeys(sentence for check in _CHECKS for sentence in check(solution)))
