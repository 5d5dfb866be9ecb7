"""The penalized projected kernel loss."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchppk_emulators.shared.archive import Schema

from ..pilot.model import CalibrationModel
from .base import Setting
from .eta import choose_eta
from .formula import Formula
from .pk import PK, PKLoss, ProjectedSolve

__all__ = ["PPK", "PPKLoss", "read_penalty"]

_RULES = ("nlo", "amp")
_PENALTIES = ("smoothed", "projected", "direct")
_BIASED = 0.25  # squared standard errors by which δ may be off orthogonal to g; more shows in θ̂ on uneven designs


def read_penalty(eta: float | str, penalty: str | None) -> dict[str, Any]:
    """The settings of :class:`PPK` that the user's arguments mean."""
    is_valid = eta in _RULES if isinstance(eta, str) else 0 <= eta < math.inf
    if not is_valid:
        raise ValueError(f"eta must be a number that is not negative, 'nlo' or 'amp', not {eta!r}.")
    if penalty not in (None, *_PENALTIES):
        raise ValueError(f"penalty must be 'smoothed', 'projected' or 'direct', not {penalty!r}.")
    rule = eta if isinstance(eta, str) else None
    return {"eta": 1.0 if rule else float(eta), "rule": rule, "penalty": penalty or "smoothed", "adapts": not penalty}


class PPK(PK):
    """``rule`` is the one that chooses η, if any. ``adapts`` says that the penalty was left to the library."""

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
        self.eta, self.penalty, self.rule, self.adapts = eta, penalty, rule, adapts
        reality = model.reality().values if penalty == "direct" else torch.zeros_like(model.problem.weights)
        self.register_buffer("reality", reality)

    def _estimate_discrepancy(self, solve: ProjectedSolve) -> Tensor:
        """δ̂ (B, N, k)."""
        if self.penalty == "projected":
            return self.projected_smoother(solve)
        if self.penalty == "direct":
            return self.reality - solve.simulated
        return self.model.process.smooth(solve.coefficients[:, -1])

    def terms(self, points: Tensor) -> Tensor:
        """(B, 2): L_PK and the penalty. Neither depends on η."""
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
        return self.adapts and self.eta > 0 and self.model.tuning.is_automatic

    def corrected(self, point: Tensor) -> Self:
        """A kernel too smooth to follow g biases the smoothed penalty. The direct one has no such bias."""
        if self.may_adapt and self._off_orthogonal(point) > _BIASED:
            return self.replace(penalty="direct", adapts=False)
        return self

    def _off_orthogonal(self, point: Tensor) -> Tensor:
        """The squared length of δ's part along g at ``point`` (q,), in standard errors."""
        solve, reality = self.solve(point[None]), self.model.reality()
        loads = self.problem.inner.weigh(reality.values - solve.simulated[0])
        along = solve.basis[0].flatten(1) @ loads.flatten()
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

    def _first_formula(self, model: CalibrationModel) -> Formula:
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
