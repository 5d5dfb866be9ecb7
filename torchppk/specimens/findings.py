"""What a calibration of specimens found, as plain data in the user's units, and the reasons to doubt it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchppk_emulators.shared.archive import Schema
from torchppk_emulators.shared.names import some_listed

from ..diagnostics import diagnose_simulator
from ..findings import Findings, describe_problem
from ..inference.target import check_level, quantiles
from ..problem.axes import around
from .cohort import Cohort
from .estimate import Estimate

__all__ = ["POPULATION", "Population", "gather"]


@dataclass
class Population:
    """How the own ``parameters`` vary. A mean is in the user's units, and on a log scale an sd is the logarithm's."""

    column: str
    labels: list[str]
    parameters: list[str]
    bounds: dict[str, object]
    """Those of one specimen's θ, as ``calibrate`` takes them."""
    mean: Tensor
    sd: Tensor
    mean_draws: Tensor
    sd_draws: Tensor
    evidence: Tensor
    """For each parameter, the likelihood-ratio χ² against its being the same in all the specimens."""

    def table(self, level: float = 0.95) -> dict[str, dict[str, float]]:
        """Return a row for each parameter. An interval for the sd reaches 0 unless the data rule that out."""
        mean = quantiles(self.mean_draws, check_level(level), self.mean)
        sd = quantiles(self.sd_draws, level, self.sd)
        sd[:, 0] *= self.evidence > special.chdtri(1, 1 - level)
        titles = ("mean", "mean_low", "mean_high", "sd", "sd_low", "sd_high")
        rows = torch.cat([self.mean[:, None], mean, self.sd[:, None], sd], 1).tolist()
        return {name: dict(zip(titles, row, strict=True)) for name, row in zip(self.parameters, rows, strict=True)}

    def places(self) -> dict[str, list[int]]:
        """Map each parameter to its positions in the whole θ, which has one for each specimen if it is an own one."""
        sizes = [len(self.labels) if name in self.parameters else 1 for name in self.bounds]
        ends = np.cumsum(sizes).tolist()
        return {name: list(range(end - size, end)) for name, size, end in zip(self.bounds, sizes, ends, strict=True)}


POPULATION = Schema("column", "labels", "parameters", "bounds", "mean", "sd", "mean_draws", "sd_draws", "evidence")


def _whole_theta(cohort: Cohort, points: Tensor) -> Tensor:
    """Turn ``points`` (..., S, q) into one vector in the user's units, with each shared parameter once."""
    space = cohort.space
    own = {space.free_names[i] for i in cohort.own}
    columns = zip(space.names, space.report(points).unbind(-1), strict=True)
    return torch.cat([column if name in own else column[..., :1] for name, column in columns], -1)


def _population(estimate: Estimate) -> Population:
    cohort, space, own = estimate.cohort, estimate.cohort.space, estimate.cohort.own

    def for_user(mean: Tensor) -> Tensor:
        mean = mean.clamp(space.lower[own], space.upper[own])
        return torch.where(space.in_logs[own], mean.exp(), mean)

    return Population(
        column=cohort.specimens.column,
        labels=cohort.specimens.labels,
        parameters=[space.free_names[i] for i in own],
        bounds=space.bounds(),
        mean=for_user(estimate.mode.mean),
        sd=estimate.shape[: len(own)].exp() * estimate.equations.unit[own],
        mean_draws=for_user(estimate.draws.mean),
        sd_draws=estimate.draws.root.norm(dim=2),
        evidence=estimate.spread.evidence_of_spread(estimate.shape),
    )


def _squared_misfits(estimate: Estimate) -> Tensor:
    """Return the sum of squared residuals (S, k) of the calibrated simulator, in the user's units."""
    sums = []
    for problem, tangent in zip(estimate.cohort.problems, estimate.equations.tangents, strict=True):
        data = problem.data
        sums.append((data.y - tangent.values[data.setting] * data.scale).square().nansum(0))
    return torch.stack(sums)


def _chi_squares(estimate: Estimate) -> Tensor:
    """Return each specimen's χ² (S,) under its discrepancy and the noise, with the slopes along g fitted."""
    terms, slopes = estimate.equations.terms, estimate.mode.slopes
    return terms.r_by_r + (slopes * ((terms.g_by_g @ slopes[..., None])[..., 0] - 2 * terms.g_by_r)).sum(1)


def gather(estimate: Estimate) -> tuple[Findings, Population]:
    cohort, population = estimate.cohort, _population(estimate)
    problem, space, labels = cohort.fullest, cohort.space, cohort.specimens.labels
    data, priors = problem.data, estimate.priors
    bounds: dict[str, object] = {}
    for name, entry in space.bounds().items():
        bounds |= {f"{name}[{label}]": entry for label in labels} if name in population.parameters else {name: entry}
    theta = _whole_theta(cohort, estimate.points)
    counts = sum((~each.data.y.isnan()).sum(0) for each in cohort.problems)
    rmse = (_squared_misfits(estimate).sum(0) / counts).sqrt().tolist()
    axes = zip(data.controls, data.codings, around([each.domain.axes for each in cohort.problems]), strict=False)
    unknown: list[float | None] = [None] * len(rmse)
    findings = Findings(
        **describe_problem(estimate, priors),
        method="ppk",
        theta=theta,
        bounds=bounds,
        domain={name: axis.describe(coding.text) for name, coding, axis in axes},
        loss=float(_chi_squares(estimate).sum()),
        rivals=theta.new_zeros(0, len(theta)),
        rival_losses=[],
        eta=1.0,
        penalty="direct",
        noise=[prior.noise_variance**0.5 * scale for prior, scale in zip(priors, data.scale.tolist(), strict=True)],
        seed=int(estimate.options.seed),
        warnings=[sentence for check in _CHECKS for sentence in check(estimate)],
        draws=_whole_theta(cohort, space.clamp(estimate.draws.points)),
        remarks={key: text for key, text in problem.remarks().items() if key != "missing"},
        validation={"rmse_simulator": rmse, "rmse_left_out": unknown, "covers": unknown},
    )
    return findings, population


# Reasons to doubt the result

_VAGUE = 0.25  # of the span: a posterior sd at which the data have said little more than the bounds do
_UNLIKELY = 1e-3  # the chance that any of the specimens seems so odd
_MUCH_WORSE = 3.0  # times the typical χ² a measurement; noise of somewhat different sizes does no harm
_FEWEST_TO_JUDGE = 5  # specimens, from which one can be told to lie outside the others


def _named(cohort: Cohort, chosen: Tensor) -> str:
    labels = [
        repr(label) for label, is_chosen in zip(cohort.specimens.labels, chosen.tolist(), strict=True) if is_chosen
    ]
    return f"{cohort.specimens.column} {some_listed(labels)}"


def _on_a_bound(estimate: Estimate) -> Iterator[str]:
    cohort, space = estimate.cohort, estimate.cohort.space
    pressed = (estimate.points <= space.lower) | (estimate.points >= space.upper)
    if pressed.any():
        who = f" for {_named(cohort, pressed[:, cohort.own].any(1))}" if pressed[:, cohort.own].any() else ""
        yield (
            f"The estimate of {space.list_names(pressed.any(0))} is on a bound{who}. The population is normal and does "
            "not know the bounds, so its intervals are only approximate. Widen the bounds, or use a log scale."
        )
    elif space.region is not None and not space.region.allows(estimate.points + estimate.mode.steps).all():
        yield "Some specimens' estimates are on a constraint, so the intervals are only approximate."


def _not_identified(estimate: Estimate) -> Iterator[str]:
    cohort, draws = estimate.cohort, estimate.draws
    vague = draws.points.mean(1).std(0) > _VAGUE * estimate.equations.span
    if vague.any():
        yield (
            f"The data hardly determine {cohort.space.list_names(vague)}, so the estimate says little. Hold some "
            "parameters fixed, or give a prior."
        )


def _not_settled(estimate: Estimate) -> Iterator[str]:
    if not estimate.is_settled:
        yield (
            "The search for the specimens' parameters did not settle, so the estimates are only approximate. Check "
            "whether the simulator is smooth near them, or let fewer parameters differ."
        )


def _fits_badly(estimate: Estimate) -> Iterator[str]:
    cohort, squares = estimate.cohort, _chi_squares(estimate).cpu().numpy()
    counts = np.array([problem.observations.count for problem in cohort.problems])
    typical = max(float(np.median(squares / counts)), 1e-6)
    is_unlikely = special.chdtrc(counts, squares / typical) < _UNLIKELY / len(counts)
    worse = is_unlikely & (squares / counts > _MUCH_WORSE * typical)
    if worse.any():
        yield (
            f"The fit is far worse for {_named(cohort, torch.from_numpy(worse))} than for the others. Check for "
            "outliers, and whether another parameter differs between the specimens. If their noise differs, give it."
        )


def _lies_apart(estimate: Estimate) -> Iterator[str]:
    """Each specimen is compared with the others by Grubbs's test, on estimates that are not drawn together by much."""
    cohort, count = estimate.cohort, len(estimate.points)
    if count < _FEWEST_TO_JUDGE:
        return
    own = estimate.points[:, cohort.own]
    away = own - own.mean(0)
    others = (away.square().sum(0) - away.square() * count / (count - 1)) / (count - 2)
    errors = estimate.draws.points[..., cohort.own].var(0)
    scores = away.abs() * (count / (count - 1)) ** 0.5 / (others + errors).sqrt()
    apart = scores > -special.stdtrit(count - 2, _UNLIKELY / 2 / own.numel())
    if apart.any():
        names = some_listed([cohort.space.free_names[cohort.own[i]] for i in apart.any(0).nonzero()[:, 0].tolist()])
        yield (
            f"The estimate of {names} for {_named(cohort, apart.any(1))} lies far from the others, which a normal "
            "population does not explain. Check the data, or put a skewed parameter on a log scale."
        )


_CHECKS = (diagnose_simulator, _on_a_bound, _not_identified, _not_settled, _fits_badly, _lies_apart)
