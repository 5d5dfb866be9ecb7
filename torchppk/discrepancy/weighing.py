"""The forms of noise that the user left open, weighed by their evidence."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from ..problem.noise.family import Form
from .candidates import additions
from .hyperposterior import Hyperposterior, Modes
from .residuals import Residuals

__all__ = ["Weighed", "sample_size", "weigh_forms"]

_SAMPLE = (128, 384)  # the least and most measurements on which forms compete; between them, a quarter of all
# An undeclared form's prior odds against even noise. With few measurements the forms cannot be told apart, and to
# allow them would only widen every interval, so the odds rise between these counts.
_ODDS = ((15, 0.02), (60, 0.4))
_UNMENTIONED = 0.3  # a factor on those odds where the user declared another form, and so has looked at the noise
_NEGLIGIBLE = 0.1  # a form with a smaller share is dropped
_SCREEN = 1.0  # the log evidence that a form may gain on the way from its best start to its mode


class Weighed(NamedTuple):
    posterior: Hyperposterior
    modes: Modes
    share: float

    @property
    def form(self) -> Form:
        return self.posterior.noise.form


def sample_size(residuals: Residuals) -> int:
    return int(np.clip(len(residuals.rows) // 4, *_SAMPLE))


def _log_odds(residuals: Residuals, declared: Form) -> float:
    counts, odds = zip(*_ODDS, strict=True)
    log_odds = float(np.interp(math.log(len(residuals.rows)), np.log(counts), np.log(odds)))
    has_declared = declared.names or residuals.observations.stated.heavy_tails
    return log_odds + math.log(_UNMENTIONED) if has_declared else log_odds


class _Contest:
    """Forms on one sample of the measurements, so that their evidence can be compared."""

    def __init__(self, residuals: Residuals, forms: list[Form]) -> None:
        self.residuals = residuals
        self.noises = {form: residuals.noise(form) for form in forms}
        serial = next((form for form in forms if form.along is not None), forms[0])
        self.index = residuals.sample(self.noises[serial], sample_size(residuals))
        self.entries: dict[Form, tuple[Hyperposterior, Modes]] = {}
        self.scores: dict[Form, float] = {}

    def posterior(self, form: Form) -> Hyperposterior:
        noise = self.noises.get(form) or self.residuals.noise(form)
        return Hyperposterior(self.residuals, noise, self.index)

    def enter(self, posterior: Hyperposterior, starts: Tensor, log_odds: float) -> None:
        modes, form = posterior.modes(starts), posterior.noise.form
        self.entries[form] = posterior, modes
        self.scores[form] = posterior.log_evidence(modes) + log_odds

    def leader(self) -> Form:
        return max(self.scores, key=self.scores.__getitem__)

    def results(self) -> list[Weighed]:
        forms = sorted(self.scores, key=self.scores.__getitem__, reverse=True)
        shares = special.softmax([self.scores[form] for form in forms])
        kept = shares[shares >= min(_NEGLIGIBLE, shares[0])]
        pairs = zip(forms[: len(kept)], (kept / kept.sum()).tolist(), strict=True)
        return [Weighed(*self.entries[form], share) for form, share in pairs]


def weigh_forms(residuals: Residuals, declared: list[Form], point: Tensor, is_open: bool) -> list[Weighed]:
    """The forms that the evidence leaves, best first, or nothing if none challenges ``declared[0]``.

    Args:
        point: The mode of the hyperparameters under ``declared[0]``.
        is_open: Whether forms that were not declared may compete.
    """
    undeclared = additions(residuals, declared[0]) if is_open else []
    if len(declared) == 1 and not undeclared:
        return []
    contest = _Contest(residuals, declared + undeclared)
    base = contest.posterior(declared[0])
    near, log_odds = base.without_shape(point), _log_odds(residuals, declared[0])
    to_beat = float(base.evaluate(point[None])[0])
    challengers = []
    for form in declared[1:] + undeclared:
        posterior = contest.posterior(form)
        starts = posterior.starts(near)
        odds = 0.0 if form in declared else log_odds
        added = len(form.names) - len(declared[0].names)
        # An added entry of the shape is rarely pinned down to better than 1 in its logarithm.
        promise = to_beat - float(starts.values[0]) + added * math.log(2 * math.pi) / 2 + odds + _SCREEN
        if form in declared or promise > math.log(_NEGLIGIBLE):
            challengers.append((posterior, starts.points, odds))
    if not challengers:
        return []
    contest.enter(base, point[None], 0.0)
    for challenger in challengers:
        contest.enter(*challenger)
    leader = contest.leader()
    if is_open and leader != declared[0]:
        undeclared_parts = 1 if leader in declared else 2
        _challenge(contest, leader, undeclared_parts * log_odds)
    return contest.results()


def _challenge(contest: _Contest, leader: Form, log_odds: float) -> None:
    """Let the ``leader`` gain a further part."""
    posterior, modes = contest.entries[leader]
    for form in additions(contest.residuals, leader):
        challenger = contest.posterior(form)
        contest.enter(challenger, challenger.starts(posterior.without_shape(modes.points[0])).points, log_odds)
