"""The forms of noise that the data allow, weighed by their evidence.

From one series, serial noise cannot be told from fine detail that the simulator misses, nor noise that grows with the
response from a misfit at the peaks. θ* counts such detail, and an estimate that discounted it would aim at another θ.
So these forms set the width of the interval, and have no part in the estimate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..problem.noise.family import Form
from ..problem.problem import Problem
from .candidates import additions, declared_forms
from .hyperparameters import FormFit, Hyperparameters, fit_form, refine
from .hyperposterior import Hyperposterior
from .prior import DiscrepancyPrior
from .residuals import FAINT, NOISELESS, Residuals, split_residuals
from .tuning import Tuning

__all__ = ["NoiseForms", "WeighedForm", "fit_declared"]

_SAMPLE = (128, 384)  # the least and most measurements on which forms compete; between them, a quarter of all
# The prior odds of serial noise, and of noise that grows, where it was not declared. With few measurements the forms
# cannot be told apart, and to allow them would only widen every interval, so the odds rise between these counts.
_ODDS = ((15, 0.15), (60, 1.5))
_NEGLIGIBLE = 0.1  # a form with a smaller probability is dropped
_SCREEN = 1.0  # the log evidence that a form may gain on the way from its best start to its mode


class WeighedForm(NamedTuple):
    mode: Hyperparameters
    share: float
    """The form's posterior probability."""

    @property
    def form(self) -> Form:
        return self.mode.noise.form


class NoiseForms:
    """For a model whose ``priors`` were fitted under the working noise of ``problem``. Each part is made on first use.

    ``tangent`` holds the simulator's values and Jacobian at the settings, at θ₀.
    """

    def __init__(
        self, problem: Problem, tuning: Tuning, priors: Sequence[DiscrepancyPrior], tangent: tuple[Tensor, Tensor]
    ) -> None:
        self.problem, self.tuning, self.priors, self.tangent = problem, tuning, priors, tangent

    @cached_property
    def residuals(self) -> list[Residuals]:
        """For each response."""
        return split_residuals(self.problem, self.tuning, *self.tangent)

    @cached_property
    def working(self) -> list[Hyperparameters]:
        """For each response, those under which θ is estimated."""
        found = []
        for residuals, prior in zip(self.residuals, self.priors, strict=True):
            noise, shape = residuals.noise(residuals.working.form), like(residuals.working.shape, residuals.x)
            found.append(Hyperparameters(prior, residuals.family.response, noise, shape))
        return found

    @cached_property
    def weighed(self) -> list[list[WeighedForm]]:
        """For each response, the forms that the evidence leaves, the likeliest first."""
        return [_weigh(*pair) for pair in zip(self.residuals, self.working, strict=True)]

    @property
    def likeliest(self) -> list[Hyperparameters]:
        """For each response."""
        return [weighed[0].mode for weighed in self.weighed]


def fit_declared(residuals: Residuals) -> Hyperparameters:
    """Under the form that the user declared. Where its series may be meant in several ways, the evidence chooses."""
    declared = declared_forms(residuals)
    found = fit_form(residuals, declared[0]._replace(power=0))
    if declared[0].power:
        residuals = found.with_reality(residuals)
    if len(declared) > 1 or declared[0].power:
        contest = _Contest(residuals, declared, found.posterior.without_shape(found.mode))
        found = refine(residuals, contest.fit(contest.leader()))
    return found.estimate(residuals)


def _weigh(residuals: Residuals, working: Hyperparameters) -> list[WeighedForm]:
    form, prior = working.noise.form, working.prior
    declared = declared_forms(residuals)
    undeclared = additions(residuals, declared[0]) if _is_open(residuals, prior) else []
    if [*declared, *undeclared] == [form]:
        return [WeighedForm(working, 1.0)]
    if not form.power and any(rival.power for rival in [*declared, *undeclared]):
        residuals = residuals.with_reality(prior, working.noise, working.shape)

    contest = _Contest(residuals, declared, residuals.family.point(prior), undeclared)
    if undeclared:
        contest.enter(additions(residuals, contest.leader()))
    weighed = []
    for rival, share in contest.shares().items():
        mode = working if rival == form else refine(residuals, contest.fit(rival)).estimate(residuals)
        weighed.append(WeighedForm(mode, share))
    return weighed


def _is_open(residuals: Residuals, prior: DiscrepancyPrior) -> bool:
    """Whether forms that were not declared may compete. Replicates that were copied would pass for a form."""
    family, response = residuals.family, residuals.family.response
    is_left_to_us = family.tuning.is_automatic and family.fixed_nugget() is None
    is_copied = response.count > len(response.rows) and not response.repeats
    shows_noise = prior.nugget > FAINT and float(residuals.values.square().mean()) > NOISELESS
    return is_left_to_us and shows_noise and not is_copied


class _Contest:
    """Forms on one sample of the measurements, so that their evidence can be compared.

    The searches for their modes begin about ``near``, a point in the family of priors.
    """

    def __init__(
        self, residuals: Residuals, declared: list[Form], near: Tensor, undeclared: Sequence[Form] = ()
    ) -> None:
        self._residuals, self._declared, self._near = residuals, declared[0], near
        forms = [*declared, *undeclared]
        serial = next((form for form in forms if form.along is not None), forms[0])
        self._sample = residuals.sample(residuals.noise(serial), int(np.clip(len(residuals.rows) // 4, *_SAMPLE)))
        self._starts: dict[Form, FormFit] = {}
        self._fits: dict[Form, FormFit] = {}
        self._evidence: dict[Form, float] = {}
        self.enter(forms)

    def enter(self, forms: Sequence[Form]) -> None:
        for form in forms:
            if form not in self._starts:
                posterior = Hyperposterior(self._residuals, self._residuals.noise(form), self._sample)
                self._starts[form] = FormFit(posterior, posterior.starts(self._near))

    def fit(self, form: Form) -> FormFit:
        if form not in self._fits:
            posterior, starts = self._starts[form]
            self._fits[form] = FormFit(posterior, posterior.modes(starts.points))
        return self._fits[form]

    def leader(self) -> Form:
        return next(iter(self.shares()))

    def shares(self) -> dict[Form, float]:
        """The posterior probability of each form that keeps any, the likeliest first."""
        promises = {form: self._promise(form) for form in self._starts}
        least = max(promises.values()) + math.log(_NEGLIGIBLE) - _SCREEN
        forms = [form for form, promise in promises.items() if promise >= least]
        if len(forms) == 1:
            return {forms[0]: 1.0}
        shares = special.softmax([self._log_evidence(form) + self._log_odds(form) for form in forms])
        shares[shares < min(_NEGLIGIBLE, shares.max())] = 0
        return {forms[i]: float(shares[i] / shares.sum()) for i in np.argsort(-shares, kind="stable") if shares[i]}

    def _promise(self, form: Form) -> float:
        """Laplace's approximation at the best start. An entry of the shape is rarely known to better than 1."""
        volume = len(form.names) * math.log(2 * math.pi) / 2
        return volume - float(self._starts[form].modes.values[0]) + self._log_odds(form)

    def _log_evidence(self, form: Form) -> float:
        if form not in self._evidence:
            posterior, modes = self.fit(form)
            self._evidence[form] = posterior.log_evidence(modes)
        return self._evidence[form]

    def _log_odds(self, form: Form) -> float:
        counts, odds = zip(*_ODDS, strict=True)
        of_one_part = float(np.interp(math.log(len(self._residuals.rows)), np.log(counts), np.log(odds)))
        of_serial = of_one_part if form.along != self._declared.along else 0.0
        of_growth = of_one_part - math.log(2) if form.power != self._declared.power else 0.0  # two powers share it
        return of_serial + of_growth
