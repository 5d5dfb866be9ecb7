"""Warnings about the noise and about outliers, and the summary's account of the noise."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.names import listed, some_listed

from ..inference.estimate import Solution
from ..model.fitting import GaussianFit
from ..model.hyperparameters import Hyperparameters
from ..model.hyperprior import FEW
from ..model.no_controls import knows_noise, noise_levels
from ..model.noise_evidence import WeighedStructure
from ..model.outliers import outlying, set_outliers_aside
from ..model.residuals import NOISELESS, Residuals
from ..problem.measurements import Measurements
from ..problem.noise.covariances import to_host
from ..problem.noise.structures import COUNTS, PROPORTIONAL, NoiseStructure
from ..problem.observations import Observations
from ..search.objective import find_again


def few_points(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    responses = zip(problem.data.names, problem.observations.responses, solution.model.priors, strict=True)
    scarce = []
    for name, response, prior in responses:
        spare = len(response.rows) + response.repeats - problem.space.size / len(problem.data.names)
        if spare <= FEW and response.known_variance is None and prior.variance + prior.noise_variance > NOISELESS:
            scarce.append(name)
    if scarce:
        yield (
            f"So few measurements of {some_listed(scarce)} cannot separate noise from discrepancy, and the interval "
            "may be too narrow if the noise is large. Give the noise if you know it, or repeat some measurements."
        )


def tied_at_a_limit(solution: Solution) -> Iterator[str]:
    """Counts are often 0, which is no limit of the instrument, and a simulator may match a true plateau exactly."""
    data, ties = solution.problem.data, []
    for name, residuals in zip(data.names, solution.model.noise_forms().residuals, strict=True):
        y = to_host(data.y[residuals.rows, residuals.column])
        tied = y[residuals.at_limit]
        if (y == y.round()).all() and y.min() == 0:
            tied = tied[tied > 0]
        if len(tied) and residuals.values.square().mean() > NOISELESS:
            limits = " or ".join(f"{limit:.6g}" for limit in sorted(set(tied.tolist())))
            ties.append(f"{len(tied)} of the {len(y)} readings of {name} are tied at {limits}")
    if ties:
        yield (
            f"{some_listed(ties, 3)}, as if at a limit of the instrument. They were taken at face value for the "
            "estimate, and left out of the estimate of the noise. If the true values lie beyond the limit, make the "
            "simulator stop at it too."
        )


_UNLIKELY = 1e-3
_FEW = 4  # degrees of freedom, below which a variance may well be five times too small


def noise_unknown(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    if knows_noise(problem):
        return
    has_misfit = len(problem.data.names) > problem.space.size
    taken = "takes all the misfit for noise" if has_misfit else "allows for no noise at all, and is too narrow"
    yield (
        f"With no controls, no noise and no repeats, nothing tells noise from discrepancy. The interval {taken}. "
        "Give the noise, or repeat the measurements."
    )


def few_repeats(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    if problem.data.scale_given or not knows_noise(problem):
        return
    if noise_levels(problem).freedom.min() < _FEW and len(problem.data.names) > problem.space.size:
        yield (
            "So few repeats tell each response's noise poorly. Those that happen to scatter least count most, and "
            "the interval may be too narrow. Give the noise, or scales."
        )


def cannot_match(solution: Solution) -> Iterator[str]:
    problem, local = solution.problem, solution.linearisation
    if problem.data.scale_given or not problem.observations.stated.is_known:
        return
    misfit = 2 * float(solution.target.loss(local.point[None])) / solution.model.temperature
    freedom = max(len(problem.data.names) - int((~local.on_bound).sum()), 1)
    if special.chdtrc(freedom, misfit) < _UNLIKELY:
        yield (
            f"No θ matches all the responses within their errors (χ² is {misfit:.3g} on {freedom} degrees of freedom). "
            "The estimate is a compromise, in which the precise responses count most. Give scales to weigh them "
            "otherwise."
        )


_NAMED = 8  # in the warning


def find_outliers(solution: Solution) -> tuple[Tensor, list[str]]:
    """Mark the outliers (n, k), and warn of them unless heavy tails have dealt with them as the user asked."""
    problem, model = solution.problem, solution.model
    fit = GaussianFit(model.noise_forms(), model.pilot)
    if problem.observations.stated.heavy_tails:
        return outlying(fit), []
    outliers, cleaned = set_outliers_aside(fit)
    if not outliers.any():
        return outliers, []
    objective = solution.formula.replace(model.of(cleaned)).tuned().objective()
    starts = torch.stack([solution.point, cleaned.pilot.point])
    start = starts[objective.values(starts).nan_to_num(torch.inf).argmin()]
    moves = _moves(solution, find_again(objective, start[None]).point[0])
    is_one = int(outliers.sum()) == 1
    subject, pronoun = ("is an outlier", "it") if is_one else ("are outliers", "them")
    sentence = (
        f"{_places(outliers, problem.data)} (counting from 0) {subject}, far from what the other measurements "
        f"predict. Without {pronoun}, {moves}. Nothing was dropped, since fine detail that the simulator misses "
        f"looks the same. Check {pronoun}, and for gross errors give noise=Noise(heavy_tails=True) (--heavy-tails)."
    )
    return outliers, [sentence]


def _places(outliers: Tensor, data: Measurements) -> str:
    """Name the outliers, as in "Rows 3 and 17"."""
    places = outliers.nonzero().tolist()
    has_one_response = len(data.names) == 1
    words = [str(row) if has_one_response else f"{row} of {data.names[column]}" for row, column in places[:_NAMED]]
    if len(places) > _NAMED:
        words.append(f"{len(places) - _NAMED} more")
    return f"Row {words[0]}" if len(places) == 1 else f"Rows {listed(words)}"


def _moves(solution: Solution, point: Tensor) -> str:
    """Say how each free parameter would change, were θ̂ at ``point``."""
    space = solution.problem.space
    before, after = (dict(zip(space.names, space.report(p).tolist(), strict=True)) for p in (solution.point, point))
    return listed([f"{name} goes from {before[name]:.5g} to {after[name]:.5g}" for name in space.free_names])


_GROWTH = {COUNTS: "growing like that of counts", PROPORTIONAL: "proportional"}
_WIDER = 1.5  # times the standard error under the working noise; chance alone moves an estimated one nearly as much


def noise_remarks(solution: Solution) -> dict[str, str]:
    """Describe each response's noise, as rows for the summary."""
    data, forms = solution.problem.data, solution.model.noise_forms()
    remarks = {}
    for name, residuals, weighed in zip(data.names, forms.residuals, forms.weighed, strict=True):
        remarks["noise form" if len(data.names) == 1 else f"noise form of {name}"] = _describe(residuals, weighed)
    return remarks | _explain_width(solution)


def _name(form: NoiseStructure, observations: Observations) -> str:
    """Name a form, as in "proportional, serial along t"."""
    stated, parts = observations.stated, []
    if stated.is_known:
        parts.append("of the given size" if stated.covariance is None else "of the given covariance")
    if form.power:
        parts.append(_GROWTH[form.power])
    elif not stated.is_known:
        parts.append("even")
    if form.along is not None:
        parts.append(f"serial along {observations.data.controls[form.along]}")
    elif stated.covariance is None and not form.grouped:
        parts.append("independent")
    if form.grouped:
        parts.append("offset by group")
    return ", ".join(parts)


def _describe(residuals: Residuals, weighed: list[WeighedStructure]) -> str:
    """Describe the likeliest form with its parameters, its rivals, and the estimate's form if that is another."""
    observations, likeliest = residuals.observations, weighed[0].mode
    shares: dict[str, float] = defaultdict(float)
    for item in weighed:
        shares[_name(item.form, observations)] += item.share
    first, *rivals = shares
    sentences = [first, *_figures(likeliest)]
    if observations.stated.heavy_tails:
        count = 0 if likeliest.noise.extra is None else int((likeliest.noise.extra > 0).sum())
        sentences.append(f"heavy tails, with {count} measurement(s) given less weight")
    sentences += [f"the interval gives {shares[name]:.0%} to ({name})" for name in rivals]
    working = _name(residuals.working.form, observations)
    if _was_set_aside(residuals):
        sentences.append(f"the estimate takes it as ({working}), since the declared form may discount a real misfit")
    elif working != first:
        sentences.append(f"the estimate takes it as ({working})")
    return "; ".join(sentences)


def _was_set_aside(residuals: Residuals) -> bool:
    return residuals.working.form == NoiseStructure() != residuals.observations.stated.form


def _figures(mode: Hyperparameters) -> list[str]:
    family = mode.noise
    values = {name: float(value) for name, value in family.values(mode.shape).items()}
    figures = []
    if family.reality is not None:
        ends = family.new_variance(mode.shape, family.reality).sqrt().aminmax()
        figures.append(f"its sd grows {float(ends.max / ends.min):.3g}-fold with the response")
    if family.series is not None:
        correlation = math.exp(-family.series.gap / values["length"]) * values["odds"] / (1 + values["odds"])
        figures.append(f"neighbours correlate by {correlation:.2f}")
    if family.groups is not None:
        figures.append(f"the offsets' sd is {math.sqrt(values['offsets']):.2g} times the noise sd")
    return figures


def _explain_width(solution: Solution) -> dict[str, str]:
    """Return a row for the summary if the interval is wide because what may be detail was allowed to be noise."""
    forms, local = solution.model.noise_forms(), solution.linearisation
    pairs = zip(forms.residuals, forms.weighed, strict=True)
    others = [(item.form, own.working.form) for own, weighed in pairs for item in weighed]
    options = []
    if any(form.along != working.along for form, working in others):
        options.append("serial=False (--no-serial)")
    if any(form.power != working.power for form, working in others):
        options.append("proportional=False (--no-proportional)")
    if not options or not solution.formula.targets_l2:
        return {}
    if not (local.standard_error > _WIDER * local.working_error).any():
        return {}
    remedy = "repeat some measurements" + ("" if solution.problem.observations.stated.is_known else " or give their sd")
    return {
        "wide interval": "the fine detail of the residuals may be noise, or may be real and missed by the simulator. "
        f"The interval allows for both. To settle it, {remedy}; if you know that it is real, say {listed(options)}."
    }
