"""Reasons to doubt a calibration, as sentences that say what to do. Each check is a function of a solution."""

from __future__ import annotations

from ..estimation.solution import Solution
from . import design, emulator, identifiability, minima, noise, prior, repeats, simulator

__all__ = ["diagnose"]


def diagnose(solution: Solution) -> list[str]:
    parts = (simulator, noise, repeats, identifiability, prior, minima, design, emulator)
    sentences = [sentence for part in parts for check in part.CHECKS for sentence in check(solution)]
    return list(dict.fromkeys(sentences))
