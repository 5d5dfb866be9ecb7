"""Which forms of noise may explain the residuals, and how probable the evidence makes each.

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
import pandas as pd
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.codings import Labels

from ..problem.noise.covariances import to_host
from ..problem.noise.structures import COUNTS, PROPORTIONAL, RESTARTS, NoiseStructure, label_series
from .gaussian_process import DiscrepancyPrior
from .hyperparameters import Hyperparameters, Hyperposterior, StructureFit, fit_form, refine
from .likelihood import GPOptions
from .posing import Problem
from .residuals import FAINT, NOISELESS, Residuals, split_residuals

__all__ = ["NoiseEvidence", "WeighedStructure", "fit_declared"]


_FEWEST = 10  # measurements, below which no undeclared form could show itself
_SHORTEST_DECLARED = 2  # measurements in a series, on average: fewer have no neighbours
_SHORTEST_SERIES = 5  # and for serial noise that was not declared
_MOST_CROSSED = 1000  # groups that one series may run through, since their matrix is dense


def declared_forms(residuals: Residuals) -> list[NoiseStructure]:
    """List the form that the user declared, once for each way in which its series may be meant."""
    form = residuals.observations.stated.form
    if form.along is None:
        return [form]
    return _serial_forms(residuals, form, form.along, RESTARTS, _SHORTEST_DECLARED) or [form]


def _series(residuals: Residuals, along: int, restarts: str) -> np.ndarray:
    groups = residuals.observations.stated.groups
    members = None if groups is None else to_host(groups[residuals.rows])
    return label_series(to_host(residuals.x), along, members, restarts)


def _serial_forms(
    residuals: Residuals, base: NoiseStructure, along: int, restarts: tuple[str, ...], least: int
) -> list[NoiseStructure]:
    """Add serial noise to ``base``, for each of ``restarts`` that gives other series, ``least`` long on average."""
    groups = residuals.observations.stated.groups
    if groups is None:
        restarts = tuple(name for name in restarts if name != "group")
    elif len(groups.unique()) > _MOST_CROSSED:
        return [base._replace(along=along, restarts="group")]
    forms: dict[bytes, NoiseStructure] = {}
    for name in reversed(restarts):
        series = _series(residuals, along, name)
        if least * (series.max() + 1) <= len(series):
            forms.setdefault(pd.factorize(series)[0].tobytes(), base._replace(along=along, restarts=name))
    return list(forms.values())


def _likeliest_control(residuals: Residuals) -> int | None:
    """Find the control along which neighbouring residuals are most alike."""
    x, values = to_host(residuals.x), to_host(residuals.values)
    roughness = {}
    for along, coding in enumerate(residuals.observations.data.codings):
        if isinstance(coding, Labels):
            continue
        series = _series(residuals, along, "setting")
        if _SHORTEST_SERIES * (series.max() + 1) <= len(series):
            order = np.lexsort([x[:, along], series])
            steps = np.diff(values[order])[np.diff(series[order]) == 0]
            roughness[along] = np.square(steps).mean()
    return min(roughness, key=roughness.__getitem__, default=None)


def additions(residuals: Residuals, base: NoiseStructure) -> list[NoiseStructure]:
    """Add to ``base``, one at a time, each part that the user neither declared nor ruled out."""
    stated = residuals.observations.stated
    forms: list[NoiseStructure] = []
    if len(residuals.rows) < _FEWEST or stated.covariance is not None:
        return forms
    if stated.proportional is None and not stated.is_known and not base.power:
        forms += [base._replace(power=PROPORTIONAL), base._replace(power=COUNTS)]
    if stated.serial is None and base.along is None:
        along = _likeliest_control(residuals)
        if along is not None:
            forms += _serial_forms(residuals, base, along, ("setting", "group"), _SHORTEST_SERIES)
    return forms


_SAMPLE = (128, 384)  # the least and most measurements on which forms compete; between them, a quarter of all
# The prior odds of serial noise, and of noise that grows, where it was not declared. With few measurements the forms
# cannot be told apart, and to allow them would only widen every interval, so the odds rise between these counts.
_ODDS = ((30, 0.15), (60, 1.5))
_NEGLIGIBLE = 0.1  # a form with a smaller probability is dropped
_SCREEN = 1.0  # the log evidence that a form may gain on the way from its best start to its mode


class WeighedStructure(NamedTuple):
    mode: Hyperparameters
    share: float
    """The form's posterior probability."""

    @property
    def form(self) -> NoiseStructure:
        return self.mode.noise.form


class NoiseEvidence:
    """The forms of noise that the data allow, for a model whose ``priors`` were fitted under the working noise.

    ``tangent`` holds the simulator's values and Jacobian at the settings, at θ₀. Each property has an entry for each
    response, and is made on first use.
    """

    def __init__(
        self, problem: Problem, options: GPOptions, priors: Sequence[DiscrepancyPrior], tangent: tuple[Tensor, Tensor]
    ) -> None:
        self.problem, self.options, self.priors, self.tangent = problem, options, priors, tangent

    @cached_property
    def residuals(self) -> list[Residuals]:
        return split_residuals(self.problem, self.options, *self.tangent)

    @cached_property
    def working(self) -> list[Hyperparameters]:
        """The hyperparameters under which θ is estimated."""
        found = []
        for residuals, prior in zip(self.residuals, self.priors, strict=True):
            noise, shape = residuals.noise(residuals.working.form), like(residuals.working.shape, residuals.x)
            found.append(Hyperparameters(prior, residuals.family.response, noise, shape))
        return found

    @cached_property
    def weighed(self) -> list[list[WeighedStructure]]:
        """The forms that the evidence leaves, the likeliest first."""
        return [_weigh(*pair) for pair in zip(self.residuals, self.working, strict=True)]

    @property
    def likeliest(self) -> list[Hyperparameters]:
        return [weighed[0].mode for weighed in self.weighed]


def fit_declared(residuals: Residuals) -> Hyperparameters:
    """Fit the form that the user declared. Where its series may be meant in several ways, the evidence chooses."""
    declared = declared_forms(residuals)
    found = fit_form(residuals, declared[0]._replace(power=0))
    if declared[0].power:
        residuals = found.with_reality(residuals)
    if len(declared) > 1 or declared[0].power:
        contest = _Contest(residuals, declared, found.posterior.without_shape(found.mode))
        found = refine(residuals, contest.fit(contest.leader()))
    return found.estimate(residuals)


def _weigh(residuals: Residuals, working: Hyperparameters) -> list[WeighedStructure]:
    form, prior = working.noise.form, working.prior
    declared = declared_forms(residuals)
    undeclared = additions(residuals, declared[0]) if _is_open(residuals, prior) else []
    if [*declared, *undeclared] == [form]:
        return [WeighedStructure(working, 1.0)]
    if not form.power and any(rival.power for rival in [*declared, *undeclared]):
        residuals = residuals.with_reality(prior, working.noise, working.shape)

    contest = _Contest(residuals, declared, residuals.family.point(prior), undeclared)
    if undeclared and contest.leader() != declared[0]:
        contest.enter(additions(residuals, contest.leader()))
    weighed = []
    for rival, share in contest.shares().items():
        mode = working if rival == form else refine(residuals, contest.fit(rival)).estimate(residuals)
        weighed.append(WeighedStructure(mode, share))
    return weighed


def _is_open(residuals: Residuals, prior: DiscrepancyPrior) -> bool:
    """Whether forms that were not declared may compete. Replicates that were copied would pass for a form."""
    family, response = residuals.family, residuals.family.response
    is_left_to_us = family.options.is_automatic and family.fixed_nugget() is None
    is_copied = response.count > len(response.rows) and not response.repeats
    shows_noise = prior.nugget > FAINT and float(residuals.values.square().mean()) > NOISELESS
    return is_left_to_us and shows_noise and not is_copied


class _Contest:
    """Forms on one sample of the measurements, so that their evidence can be compared.

    The searches for their modes begin about ``near``, a point in the family of priors.
    """

    def __init__(
        self,
        residuals: Residuals,
        declared: list[NoiseStructure],
        near: Tensor,
        undeclared: Sequence[NoiseStructure] = (),
    ) -> None:
        self._residuals, self._declared, self._near = residuals, declared[0], near
        forms = [*declared, *undeclared]
        serial = next((form for form in forms if form.along is not None), forms[0])
        self._sample = residuals.sample(residuals.noise(serial), int(np.clip(len(residuals.rows) // 4, *_SAMPLE)))
        self._starts: dict[NoiseStructure, StructureFit] = {}
        self._fits: dict[NoiseStructure, StructureFit] = {}
        self.enter(forms)

    def enter(self, forms: Sequence[NoiseStructure]) -> None:
        for form in forms:
            if form not in self._starts:
                posterior = Hyperposterior(self._residuals, self._residuals.noise(form), self._sample)
                self._starts[form] = StructureFit(posterior, posterior.starts(self._near))

    def fit(self, form: NoiseStructure) -> StructureFit:
        if form not in self._fits:
            start = self._starts[form]
            self._fits[form] = StructureFit(start.posterior, start.posterior.modes(start.modes.points))
        return self._fits[form]

    def leader(self) -> NoiseStructure:
        return next(iter(self.shares()))

    def shares(self) -> dict[NoiseStructure, float]:
        """Return the posterior probability of each form that keeps any, the likeliest first."""
        promises = {form: self._promise(form) for form in self._starts}
        least = max(promises.values()) + math.log(_NEGLIGIBLE) - _SCREEN
        forms = [form for form, promise in promises.items() if promise >= least]
        if len(forms) == 1:
            return {forms[0]: 1.0}
        shares = special.softmax([self.fit(form).log_evidence + self._log_odds(form) for form in forms])
        shares[shares < min(_NEGLIGIBLE, shares.max())] = 0
        return {forms[i]: float(shares[i] / shares.sum()) for i in np.argsort(-shares, kind="stable") if shares[i]}

    def _promise(self, form: NoiseStructure) -> float:
        """Guess the log evidence from the best start. An entry of the shape is rarely known to better than 1."""
        volume = len(form.names) * math.log(2 * math.pi) / 2
        return volume - float(self._starts[form].modes.values[0]) + self._log_odds(form)

    def _log_odds(self, form: NoiseStructure) -> float:
        counts, odds = zip(*_ODDS, strict=True)
        of_one_part = float(np.interp(math.log(len(self._residuals.rows)), np.log(counts), np.log(odds)))
        of_serial = of_one_part if form.along != self._declared.along else 0.0
        of_growth = of_one_part - math.log(2) if form.power != self._declared.power else 0.0  # two powers share it
        return of_serial + of_growth
