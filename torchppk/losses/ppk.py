"""The penalized projected kernel loss, and the paper's rule for the weight of its penalty."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Schema
from torchppk_emulators.shared.arrays import like
from torchppk_emulators.shared.chunks import by_rows

from ..model.calibration_model import CalibrationModel
from ..search.marquardt import Marquardt, QuadraticModel, in_chunks
from .batch_loss import BatchLoss, EstimatedL2Loss, points_to_scan
from .module import Setting
from .pk import PK, PKLoss, ProjectedSolve

__all__ = ["PPK", "PPKLoss", "read_penalty"]


ETAS = np.concatenate([[0.0], np.logspace(-3, 2, 51)])

_DENSITY = 4  # counting a loss's turning points takes a finer scan than finding its best basin
_NEIGHBOURS = 12  # for each parameter: with fewer, the gaps of a scan pass for minima
_FLATTEST = 1e-8  # of the largest curvature
_SAME_BASIN = 1e-4  # of the estimated L2 loss: minima that differ less are the same, or as good
_TIE = 1e-9

Terms = Callable[[Tensor], Tensor]
"""Maps points (B, q) to L_PK and the penalty (B, 2)."""


def amplitude(values: Tensor) -> Tensor:
    """Compute the paper's index Amp for each row of ``values``: the range over the mean height above the minimum."""
    height = values - values.amin(-1, keepdim=True)
    return (height.amax(-1) / height.mean(-1)).nan_to_num(0.0)


def stationary_points(points: Tensor, values: Tensor) -> Tensor:
    """Compute the paper's index NLO, the number of stationary points, for each row of ``values`` (E, M).

    For q = 1, ``points`` (M, 1) rise, and the count is that of turning points. With more parameters a scan cannot see
    saddles, so the count is 2 × minima - 1, as on a line: one pass between each further pair of basins.
    """
    q = points.shape[1]
    if q == 1:
        rises = values.diff() > 0
        return (rises[:, 1:] != rises[:, :-1]).sum(1)
    nearest = torch.cdist(points, points).topk(min(_NEIGHBOURS * q, len(points)), largest=False).indices
    return 2 * torch.stack([(row <= row[nearest].amin(1)).sum() for row in values]) - 1


def choose_eta(rule: str, terms: Terms, formula: BatchLoss) -> float:
    """Choose η by the paper's ``rule`` from one scan, the smallest of equals. ``formula`` is PPK at η = 1."""
    points = points_to_scan(formula, _DENSITY)
    scanned = by_rows(terms, points, width=formula.width)
    works = scanned.isfinite().all(1)
    if works.sum() < 3:
        raise ValueError(f"eta={rule!r} needs a scan of the bounds, but the simulator fails nearly everywhere.")
    mix = like(np.stack([np.ones_like(ETAS), ETAS], 1), scanned)
    points, values = points[works], mix @ scanned[works].T
    judge = EstimatedL2Loss(formula.model)
    best = judge.search().point[0]
    ruggedness = _ruggedness(rule, judge, best, points, values)

    minimisers, at_minimum = _minimisers(
        terms, formula, mix, torch.cat([points[values.argmin(1)], best.repeat(len(mix), 1)])
    )
    n = formula.problem.observations.count
    criterion = at_minimum.clamp(min=1e-300).log() + ruggedness * math.log(n) / n
    admitted = _in_basin_of(best, judge, minimisers)
    if not admitted.any():
        return float(ETAS[-1])
    criterion = torch.where(admitted, criterion, torch.inf)
    return float(ETAS[int((criterion <= criterion.min() + _TIE).nonzero()[0])])


def _ruggedness(rule: str, judge: EstimatedL2Loss, best: Tensor, points: Tensor, values: Tensor) -> Tensor:
    if rule == "amp":
        return amplitude(values)
    if points.shape[1] == 1:
        return stationary_points(points, values)
    # Neighbours are those in the simulator's own metric, so that one long valley is one basin.
    extent = judge.problem.space.extent(best)
    curvature = judge.expand(best[None]).curvature[0].nan_to_num(0.0) * extent * extent[:, None]
    spectrum, vectors = torch.linalg.eigh(curvature)
    stretch = spectrum.clamp(min=_FLATTEST * spectrum[-1]).sqrt()
    return stationary_points((points - best) / extent @ vectors * stretch, values)


def _minimisers(terms: Terms, formula: BatchLoss, mix: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Find θ̂ and L_PK for each η. ``starts`` run through the η in turn, and each η takes the best of all minima."""
    weights = mix.repeat(len(starts) // len(mix), 1)
    objective, unpenalised = formula.objective(), formula.replace(eta=0.0).objective()

    def blended(points: Tensor, rows: Tensor) -> QuadraticModel:
        """The loss is linear in η."""
        pairs = zip(unpenalised.expand(points), objective.expand(points), strict=True)
        eta = weights[rows, 1]
        return QuadraticModel(*(torch.lerp(at_0, at_1, eta.view(-1, *[1] * (at_0.ndim - 1))) for at_0, at_1 in pairs))

    optimiser = Marquardt(objective.budget.iterations, rtol=1e-9)
    found = optimiser.minimise(in_chunks(blended, formula.width), starts, objective.box).point
    refined = by_rows(terms, found, width=formula.width)
    totals = unpenalised.values(found) + mix[:, 1:] * refined[:, 1]
    chosen = totals.nan_to_num(torch.inf).argmin(1)
    return found[chosen], refined[chosen, 0]


def _in_basin_of(best: Tensor, judge: EstimatedL2Loss, points: Tensor) -> Tensor:
    """Mark the ``points`` (B,) from which the estimated L2 loss leads to its minimum ``best``."""
    objective = judge.objective()
    least, here = objective.values(best[None]), objective.expand(points)
    slack = _SAME_BASIN * least.abs()
    optimiser = Marquardt(objective.budget.iterations, rtol=1e-8, damping=1.0)
    leads_there = objective.descend(points, optimiser).value <= least + slack
    # PK also has minima at the L2 loss's maxima, from which a search may fall either way. In a bowl, the slope
    # promises at least the whole fall.
    promised = (here.gradient * (points - best)).sum(1)
    return leads_there & (here.value - least <= promised + slack)


_RULES = ("nlo", "amp")
_PENALTIES = ("smoothed", "projected", "direct")
_BIASED = 0.25  # squared standard errors by which δ may be off orthogonal to g; more shows in θ̂ on uneven designs


def read_penalty(eta: float | str, penalty: str | None) -> dict[str, Any]:
    """Check the user's arguments, and return the settings of :class:`PPK` that they mean."""
    is_valid = eta in _RULES if isinstance(eta, str) else 0 <= eta < math.inf
    if not is_valid:
        raise ValueError(f"eta must be a number that is not negative, 'nlo' or 'amp', not {eta!r}.")
    if penalty not in (None, *_PENALTIES):
        raise ValueError(f"penalty must be 'smoothed', 'projected' or 'direct', not {penalty!r}.")
    rule = eta if isinstance(eta, str) else None
    return {"eta": 1.0 if rule else float(eta), "rule": rule, "penalty": penalty or "smoothed", "adapts": not penalty}


class PPK(PK):
    """The formula of PPK. ``rule`` chooses η, if given. ``adapts`` says that the penalty was left to the library."""

    label = "PPK"
    schema = Schema("pinned", "eta", "penalty", "rule", "adapts")
    reality: Tensor
    """(N, k): ζ̂ on the nodes, for the direct penalty."""

    def __init__(
        self,
        model: CalibrationModel,
        pinned: Sequence[int] = (),
        eta: float = 1.0,
        penalty: str = "smoothed",
        rule: str | None = None,
        adapts: bool = False,
    ) -> None:
        super().__init__(model, pinned)
        if isinstance(eta, str) or rule not in (None, *_RULES):
            raise ValueError("A loss's eta is a number, and its rule is None, 'nlo' or 'amp'.")
        checked = read_penalty(eta, penalty)
        self.eta, self.penalty, self.rule, self.adapts = checked["eta"], checked["penalty"], rule, adapts
        reality = model.reality().values if penalty == "direct" else torch.zeros_like(model.problem.weights)
        self.register_buffer("reality", reality)

    def _estimate_discrepancy(self, solve: ProjectedSolve) -> Tensor:
        """Return the estimate δ̂ (B, N, k) whose squared norm is the penalty."""
        if self.penalty == "projected":
            return self.projected_smoother(solve)
        if self.penalty == "direct":
            return self.reality - solve.simulated
        return self.model.process.smooth(solve.coefficients[:, -1])

    def terms(self, points: Tensor) -> Tensor:
        """Return L_PK and the penalty (B, 2). Neither depends on η."""
        solve = self.solve(points)
        return torch.stack([solve.value, self.problem.squared_norm(self._estimate_discrepancy(solve))], 1)

    def _value(self, solve: ProjectedSolve) -> Tensor:
        return solve.value + self.eta * self.problem.squared_norm(self._estimate_discrepancy(solve))

    def _curvature(self, solve: ProjectedSolve) -> Tensor:
        """Only the smoothed penalty sees a move along e through the data. The others see it whole."""
        seen = self.model.process.smooth(solve.coefficients[:, :-1]) if self.penalty == "smoothed" else solve.basis
        return super()._curvature(solve) + 2 * self.eta * self.problem.gram(seen.permute(0, 2, 3, 1))

    def tuned(self) -> Self:
        """At the measured settings the penalty is direct, since any bias there would be a loss to least squares."""
        if self.may_adapt and self.problem.nodes_are_settings:
            return self.replace(penalty="direct", adapts=False).tuned()
        if self.rule is None:
            return self
        return self.replace(eta=choose_eta(self.rule, self.terms, self.replace(eta=1.0)))

    @property
    def may_adapt(self) -> bool:
        return self.adapts and self.eta > 0 and self.model.options.is_automatic

    def corrected(self, point: Tensor) -> Self:
        """A kernel too smooth to follow g biases the smoothed penalty. The direct one has no such bias."""
        if self.may_adapt and self._off_orthogonal(point) > _BIASED:
            return self.replace(penalty="direct", adapts=False)
        return self

    def _off_orthogonal(self, point: Tensor) -> Tensor:
        """Measure the squared length of δ's part along g at ``point`` (q,), in standard errors."""
        solve, reality = self.solve(point[None]), self.model.reality()
        weighted = self.problem.inner.weigh(reality.values - solve.simulated[0])
        along = solve.basis[0].flatten(1) @ weighted.flatten()
        return along @ torch.linalg.pinv(reality.covariance(solve.basis[0]), hermitian=True) @ along

    def holding(self, pinned: tuple[int, ...]) -> Self:
        """Without its penalty the loss is PK, which knows nothing of where the discrepancy is least."""
        return self.replace(pinned=pinned) if self.eta > 0 or self.rule else self


class PPKLoss(PKLoss, formula=PPK):
    r"""The penalized projected kernel loss, for :class:`PKLoss` and an estimate :math:`\hat\delta` of the discrepancy.

    .. math:: L_{PPK}(\theta) = L_{PK}(\theta) + \eta \lVert \hat\delta^\theta \rVert^2

    Args:
        eta: The penalty's weight, or ``"nlo"`` or ``"amp"`` for the paper's rule with that index.
        penalty: How δ is estimated: ``"smoothed"`` by the base kernel, ``"projected"`` by K_θ as printed, or
            ``"direct"`` as one estimate of reality less the simulator. By default ``"smoothed"``, unless a
            fitted kernel is too smooth to follow g and so biases θ, or the domain is ``"measured"``; then ``"direct"``.
        theta0: Where θ starts. By default at the minimum that a global search finds.

    The other arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).

    Example:
        >>> loss = PPKLoss(simulator, x, y, bounds=[(0, 3)], domain=[(0, 5)])
        >>> optimizer = torch.optim.Adam(loss.parameters(), lr=0.05)
        >>> for _ in range(200):
        ...     optimizer.zero_grad(); loss().backward(); optimizer.step()
    """

    formula: PPK
    eta = Setting()
    penalty = Setting()
    rule = Setting()
    adapts = Setting()

    def __init__(
        self,
        simulator: Any,
        x: Any,
        y: Any,
        bounds: Any = None,
        domain: Any = None,
        *,
        eta: float | str = 1.0,
        penalty: str | None = None,
        **options: Any,
    ) -> None:
        self._asked = read_penalty(eta, penalty)
        super().__init__(simulator, x, y, bounds, domain, **options)

    def _first_formula(self, model: CalibrationModel) -> BatchLoss:
        return PPK(model, **self._asked)

    @property
    def reality(self) -> Tensor:
        return self.formula.reality

    @property
    def may_adapt(self) -> bool:
        return self.formula.may_adapt

    def terms(self, unit: Tensor) -> Tensor:
        """(B, 2): L_PK and the penalty, as :meth:`evaluate` gives their weighted sum."""
        return self.formula.terms(self.problem.space.from_cube(unit))
