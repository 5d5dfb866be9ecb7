"""The projected kernel loss and its penalized form.

K_θ(X, X) + nλI is a fixed matrix C plus a term of rank 2q, so each θ costs a 2q × 2q solve (Woodbury).
With e an orthonormal basis for the span of g, that system and its right side are

    [ eᵀC⁻¹e      eᵀC⁻¹h - I ]      [ eᵀC⁻¹r ]
    [ hᵀC⁻¹e - I  hᵀC⁻¹h - H ]      [ hᵀC⁻¹r ]
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchppk_emulators.shared.bfgs import Minima
from torchppk_emulators.shared.chunks import by_rows

from ..gp.belief import Estimate
from ..gp.projection import orthonormalise
from .base import Loss, gauss_newton, working_minima
from .model import Model
from .ruggedness import choose_eta
from .search import ITERATIONS, Landscape, Scan

__all__ = ["PKLoss", "PPKLoss", "read_penalty"]


class _Solution(NamedTuple):
    value: Tensor
    """(B,) L_PK."""
    on_nodes: Tensor
    """(B, N, k): the simulator."""
    basis: Tensor
    """(B, q, k, points): e at the settings, the nodes and any further points."""
    loads: list[Tensor]
    """For each response, e times the weights on the nodes: (B, q, N)."""
    coefficients: list[Tensor]
    """For each response, the solver's coefficients of e and then r: (B, q + 1, rank)."""
    multipliers: Tensor
    """(B, 2q): the solution of the system."""


class PKLoss(Loss):
    r"""Tuo's projected kernel loss, :math:`\lambda\, r^\top (K_\theta(X, X) + n \lambda I)^{-1} r`.

    It has a minimum at every stationary point of the L2 loss, so prefer :class:`PPKLoss`, which takes the
    same arguments.
    """

    efficient = True

    def settings(self) -> dict[str, Any]:
        return {"pinned": self.pinned}

    def _solve(self, unit: Tensor, x: Tensor | None = None) -> _Solution:
        problem, model = self.problem, self.model
        m, weights = len(problem.data.settings), problem.quadrature.weights
        values, jacobian = problem.at_both.linearise(unit)
        if x is not None:
            jacobian = torch.cat([jacobian, problem.simulator.at(x).linearise(unit)[1]], 1)
        rows = jacobian.permute(0, 3, 2, 1)
        count, q, k, points = rows.shape
        if self.pinned:
            rows = torch.stack([row * (i not in self.pinned) for i, row in enumerate(rows.unbind(1))], 1)
        padded = torch.nn.functional.pad(weights, (m, points - m - len(weights)))
        tolerance = problem.simulator.rank_tolerance
        basis = orthonormalise(rows.reshape(count, q, -1), padded.repeat(k), tolerance).view(count, q, k, -1)
        parts, all_loads, all_coefficients = [], [], []
        for j, (residual, response, smoother, variance) in enumerate(
            zip(problem.residuals(values), problem.data.responses, model.smoothers, model.variances, strict=True)
        ):
            on_data = torch.cat([basis[:, :, j].index_select(-1, response.rows), residual[:, None]], 1)
            gram, coefficients = smoother.solver.reduce(on_data)
            loads = basis[:, :, j, m : m + len(weights)] * weights
            spread, seen = smoother.spread(loads)
            parts.append((gram / variance, seen @ coefficients.mT, spread * variance))
            all_loads.append(loads)
            all_coefficients.append(coefficients)
        gram, cross, spread = parts[0] if k == 1 else (torch.stack(p).sum(0) for p in zip(*parts, strict=True))
        coupling = cross[..., :q] - torch.eye(q, dtype=unit.dtype, device=unit.device)
        system = torch.cat([torch.cat([gram[:, :q, :q], coupling.mT], 2), torch.cat([coupling, -spread], 2)], 1)
        right = torch.cat([gram[:, :q, q], cross[..., q]], 1)
        multipliers = torch.linalg.solve_ex(system, right[..., None])[0][..., 0]
        value = model.lam * (gram[:, q, q] - (right * multipliers).sum(1) + model.scatter)
        return _Solution(value, values[:, m:], basis, all_loads, all_coefficients, multipliers)

    def _projected_smoother(self, solution: _Solution, x: Tensor | None = None) -> Tensor:
        """K_θ(·, X)(K_θ(X, X) + nλI)⁻¹ r, as (B, n, k), on the nodes or at the further points ``x``."""
        m, nodes = len(self.problem.data.settings), self.problem.quadrature.nodes
        along, across = solution.multipliers[:, None].chunk(2, -1)
        columns = []
        for j, (smoother, variance) in enumerate(zip(self.model.smoothers, self.model.variances, strict=True)):
            load, coefficients = (variance * across @ solution.loads[j])[:, 0], solution.coefficients[j]
            total = coefficients[:, -1] - (along @ coefficients[:, :-1])[:, 0] - load @ smoother.basis
            if x is None:
                smooth = total @ smoother.basis.T + smoother.integrate(load)
                basis = solution.basis[:, :, j, m:]
            else:
                smooth = total @ smoother.solver.basis(x).T + smoother.solver.covariance.times(load, nodes, x)
                basis = solution.basis[:, :, j, m + len(nodes) :]
            columns.append(smooth + (along @ basis)[:, 0])
        return torch.stack(columns, -1)

    def evaluate(self, unit: Tensor) -> Tensor:
        return self._solve(unit).value

    def discrepancy(self, unit: Tensor, x: Tensor) -> Tensor:
        return self._projected_smoother(self._solve(unit[None], x), x)[0]


def read_penalty(eta: float | str, penalty: str | None) -> dict[str, Any]:
    """The settings of :class:`PPKLoss`, checked."""
    if eta not in ("nlo", "amp") if isinstance(eta, str) else not 0 <= eta < math.inf:
        raise ValueError(f"eta must be a number that is not negative, 'nlo' or 'amp', not {eta!r}.")
    if penalty not in (None, "smoothed", "projected", "direct"):
        raise ValueError(f"penalty must be 'smoothed', 'projected' or 'direct', not {penalty!r}.")
    rule = eta if isinstance(eta, str) else None
    return {"eta": 1.0 if rule else float(eta), "rule": rule, "penalty": penalty or "smoothed", "adapts": not penalty}


class PPKLoss(PKLoss):
    r"""The penalized projected kernel loss, :math:`L_{PK}(\theta) + \eta \lVert \hat\delta^\theta \rVert^2`.

    Args:
        eta: The penalty's weight, or ``"nlo"`` or ``"amp"`` for the paper's rule with that index.
        penalty: How δ is estimated: ``"smoothed"`` by the base kernel, ``"projected"`` by K_θ as printed, or
            ``"direct"`` as one estimate of reality less the simulator. By default ``"smoothed"``, unless a
            fitted kernel is too smooth to follow g and so biases θ; then ``"direct"``.
        theta0: Where θ starts, (q,). By default at the minimum that a global search finds.

    The other arguments are those of :func:`torchppk.calibrate`.

    Shapes:
        ``loss()`` is a scalar, at ``loss.theta``. ``loss(theta)`` takes (..., q) and gives (...).

    Example:
        >>> loss = PPKLoss(simulator, x, y, bounds=[(0, 3)], domain=[(0, 5)])
        >>> optimizer = torch.optim.Adam(loss.parameters(), lr=0.05)
        >>> for _ in range(200):
        ...     optimizer.zero_grad(); loss().backward(); optimizer.step()
    """

    eta: float
    penalty: str
    reality: Tensor
    rule: str | None = None
    adapts = False
    _scan: Scan | None = None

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
        vars(self).update(read_penalty(eta, penalty))
        super().__init__(simulator, x, y, bounds, domain, **options)

    def _attach(self, model: Model) -> None:
        super()._attach(model)
        unused = model.lam.new_zeros(len(model.problem.quadrature.nodes), len(model.priors))
        self.register_buffer("reality", self._estimate().reality if self.penalty == "direct" else unused)

    def _estimate(self) -> Estimate:
        return Estimate(self.problem, self.model.pilot.minima[0], self.model.priors, self.model.smoothers)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "eta": self.eta, "penalty": self.penalty}

    def get_extra_state(self) -> dict[str, Any]:
        return self.settings()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def terms(self, unit: Tensor) -> Tensor:
        """(B, 2): L_PK and the penalty. Neither depends on η."""
        solution = self._solve(unit)
        if self.penalty == "projected":
            delta = self._projected_smoother(solution)
        elif self.penalty == "direct":
            delta = self.reality - solution.on_nodes
        else:
            pairs = zip(solution.coefficients, self.model.smoothers, strict=True)
            delta = torch.stack([c[:, -1] @ smoother.basis.T for c, smoother in pairs], -1)
        return torch.stack([solution.value, self.problem.squared_norm(delta)], 1)

    def evaluate(self, unit: Tensor) -> Tensor:
        terms = self.terms(unit)
        return terms[:, 0] + self.eta * terms[:, 1]

    def landscape(self) -> Landscape:
        return super().landscape()._replace(curvature=lambda u: (1 + self.eta) * gauss_newton(self.problem, u))

    def tune(self) -> None:
        if self.rule is None:
            return
        points, landscape = self.scan_points(density=4), self.landscape()
        with torch.no_grad():
            terms = by_rows(self.terms, points, width=landscape.width)
        self.eta = choose_eta(self.rule, self.terms, points, terms, self.model, landscape.width)
        self._scan = Scan(points, terms[:, 0] + self.eta * terms[:, 1])

    def scan(self) -> Scan:
        scan, self._scan = self._scan, None  # the scan that chose η serves the search too
        return scan or super().scan()

    def _is_biased(self, unit: Tensor, estimate: Estimate) -> bool:
        """Whether, at ``unit`` (q,), δ is further from orthogonal to g than one standard error."""
        solution = self._solve(unit[None])
        basis = solution.basis[0, ..., len(self.problem.data.settings) :].mT
        loads = (estimate.reality - solution.on_nodes[0]) * self.problem.quadrature.weights[:, None]
        along = basis.flatten(1) @ loads.flatten()
        return bool(along @ torch.linalg.pinv(estimate.covariance(basis), hermitian=True) @ along > 1)

    @property
    def may_adapt(self) -> bool:
        tuning = self.model.tuning
        return self.adapts and self.eta > 0 and tuning.kernel is None and isinstance(tuning.lam, str)

    def search(self, iterations: int = ITERATIONS) -> Minima:
        minima = super().search(iterations)
        if not self.may_adapt:
            return minima
        estimate = self._estimate()
        if not self._is_biased(minima.point[0], estimate):
            return minima
        self.penalty, self.adapts, self.reality = "direct", False, estimate.reality
        starts = torch.cat([minima.point, self.model.pilot.minima[:1]])
        return working_minima(self.landscape().minima(starts, iterations=iterations))
