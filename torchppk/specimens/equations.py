"""The projected kernel loss of all the specimens, to second order in θ, joined to a normal population.

For one specimen, take the residuals r, the sensitivities g and the covariance τ²C of losses/pk.py, with its E, h and H,
and let V be half the Hessian of the L2 loss. With K_θ held, the loss of a step Δ is the stationary value over b and m
of

    [ |r − g b − h m|² in the metric C⁻¹  −  2 bᵀE m  −  mᵀH m  +  2 ΔᵀV m ] / τ²,

which is −2 log likelihood of θ* = θ + Δ. Here b holds the slopes of reality along g, and the multipliers m tie Δ to the
best fit in L2. For a shared parameter b, m and Δ are the same in every specimen, so only the specimens' discrepancies
together are orthogonal to its sensitivity. The own parameters are N(μ, Σ) across specimens.

Each specimen's own unknowns are eliminated first, so time and memory are linear in the number of specimens. There are p
own and c shared parameters, and steps are in units that make E about 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.arrays import like

from ..inference.linearisation import INVOLVED, SPAN
from ..losses.batch_loss import PriorTerm
from ..model.discrepancy import DiscrepancyProcess
from ..model.posing import Problem
from ..model.reality import SLOPE_PRECISION, Tangent
from .cohort import Cohort

__all__ = ["Equations", "Solved", "Terms", "coefficients_of_detail"]

_RIDGE = 1e-9  # keeps the equations regular where a specimen's own domain cannot tell its parameters apart
_CURVATURES = (0.2, 5.0)  # the limits of V, as multiples of E


class Terms(NamedTuple):
    """One specimen's products, or those of all stacked. Those with C⁻¹ are divided by τ², and so is H."""

    gram: Tensor
    """E (q, q)."""
    g_by_g: Tensor
    h_by_g: Tensor
    unexplained: Tensor
    """H − hᵀC⁻¹h."""
    g_by_r: Tensor
    h_by_r: Tensor
    r_by_r: Tensor

    @classmethod
    def of(cls, problem: Problem, process: DiscrepancyProcess, tangent: Tangent) -> Terms:
        """``tangent`` is at the specimen's settings and then its nodes."""
        gram, coefficients, weighted = _products(problem, process, tangent)
        of_h = process.project(weighted)
        on_nodes = tangent.jacobian[len(problem.data.settings) :]
        unexplained = weighted.flatten(1) @ process.integrate(weighted).flatten(1).T - of_h @ of_h.T
        cross = of_h @ coefficients.T
        scaled = (
            gram[:-1, :-1],
            cross[:, :-1],
            unexplained,
            gram[-1, :-1],
            cross[:, -1],
            gram[-1, -1] + process.scatter,
        )
        return cls(problem.gram(on_nodes), *(part / process.typical_variance for part in scaled))


def _products(problem: Problem, process: DiscrepancyProcess, tangent: Tangent) -> tuple[Tensor, Tensor, Tensor]:
    """Return the products and coefficients of g and then r under C⁻¹, and g (q, N, k) times the nodes' weights."""
    observations, slopes = problem.observations, tangent.jacobian.permute(2, 0, 1)
    rows = torch.cat([observations.pick(slopes), observations.residuals(tangent.values)[None]])
    return *process.gram_and_coefficients(rows), problem.inner.weigh(slopes[:, len(problem.data.settings) :])


def coefficients_of_detail(
    problem: Problem, process: DiscrepancyProcess, tangent: Tangent, slopes: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return what makes up reality less its part g b: the process's coefficients, and a function to integrate K with.

    The coefficients (q, R) of g come last.
    """
    _, coefficients, weighted = _products(problem, process, tangent)
    pulled = torch.tensordot(multipliers, weighted, 1)
    return coefficients[-1] - slopes @ coefficients[:-1] - process.project(pulled), pulled, coefficients[:-1]


class Solved(NamedTuple):
    """Solutions for B covariances Σ. All are in the units of a point."""

    steps: Tensor
    """(B, S, q)."""
    slopes: Tensor
    multipliers: Tensor
    mean: Tensor
    """(B, p): μ."""


def _root(matrices: Tensor) -> Tensor:
    """Return a square root of covariances that may be singular."""
    values, vectors = torch.linalg.eigh(matrices)
    return vectors * values.clamp(min=0).sqrt()[..., None, :]


def _blocks(rows: Sequence[Sequence[Tensor]]) -> Tensor:
    return torch.cat([torch.cat(list(row), -1) for row in rows], -2)


def _half_hessian(gram: Tensor, bend: Tensor) -> Tensor:
    """Return V = E − ``bend``, kept within limits relative to E."""
    factor = torch.linalg.cholesky(gram + _RIDGE**1.5 * torch.diag(torch.ones_like(gram[0, 0])))
    inverse = torch.linalg.inv(factor)
    values, vectors = torch.linalg.eigh(inverse @ (gram - bend) @ inverse.mT)
    root = factor @ vectors * values.clamp(*_CURVATURES).sqrt()[:, None]
    return root @ root.mT


class Equations:
    """The mixed-model equations about ``points`` (S, q). ``bend`` (S, q, q) is ⟨δ, ∂²yˢ⟩, or 0 for Gauss–Newton's.

    Attributes:
        unit: (q,), the size of a unit step.
        span: (q,), the range that is plausible for each parameter.
        error: (p,), the typical standard error of one specimen's own parameters, in those units.
    """

    def __init__(
        self, cohort: Cohort, processes: Sequence[DiscrepancyProcess], points: Tensor, bend: Tensor | None = None
    ) -> None:
        self.cohort, self.points = cohort, points
        self.tangents = cohort.at_both.tangents(cohort.everyone, points)
        each = map(Terms.of, cohort.problems, processes, self.tangents)
        self.terms = terms = Terms(*map(torch.stack, zip(*each, strict=True)))
        self.works = bool(terms.r_by_r.isfinite().all() and all(t.values.isfinite().all() for t in self.tangents))
        if not self.works:
            return
        space, self.typical = cohort.space, points.mean(0)
        effect = terms.gram.diagonal(dim1=1, dim2=2).mean(0).rsqrt()
        self.span = torch.minimum(
            space.extent(self.typical), SPAN * torch.maximum(space.magnitude(points).amax(0), effect)
        )
        self.unit = torch.minimum(effect, self.span)
        self._eliminate(processes[0].typical_variance, torch.zeros_like(terms.gram) if bend is None else bend)
        self._add_prior()
        p = len(cohort.own)
        self._deviations = ((points - self.typical) / self.unit)[:, cohort.own]
        information = self._matrix[:, :p, :p] + torch.diag((self.unit / self.span)[cohort.own] ** 2)
        variances = torch.linalg.inv(information).diagonal(dim1=1, dim2=2).abs()
        self.error = variances.reciprocal().mean(0).rsqrt()

    def _eliminate(self, variance: float, bend: Tensor) -> None:
        """Build each specimen's system in (b, m, Δ), and eliminate the b and m of its own parameters."""
        cohort, terms, unit = self.cohort, self.terms, self.unit
        q, outer = len(unit), unit * unit[:, None]
        gram, zeros = terms.gram * outer, torch.zeros_like(terms.gram)
        self.hessian = _half_hessian(gram, bend * outer)
        share = torch.where(cohort.is_own, 1.0, 1 / len(gram))  # a shared slope's prior counts once
        g_by_g = terms.g_by_g * outer + torch.diag(share * SLOPE_PRECISION * (unit / self.span) ** 2)
        unexplained, h_by_g = terms.unexplained * outer, terms.h_by_g * outer - gram / variance
        ridge = _RIDGE * unexplained.diagonal(dim1=1, dim2=2).abs().max() + _RIDGE**2 / variance
        unexplained = unexplained + ridge * torch.diag(torch.ones_like(unit))
        link = self.hessian / variance
        whole = _blocks([[g_by_g, h_by_g.mT, zeros], [h_by_g, -unexplained, link], [zeros, link, zeros]])
        self._right = torch.cat([terms.g_by_r * unit, terms.h_by_r * unit, zeros[:, 0]], 1)
        self._noise = _root(g_by_g), _root(unexplained)

        self._inner = [block * q + i for block in (0, 1) for i in cohort.own]
        self._outer = [2 * q + i for i in cohort.own] + [block * q + i for block in (0, 1, 2) for i in cohort.shared]
        self._inverse = torch.linalg.inv(whole[:, self._inner][:, :, self._inner])
        cross = whole[:, self._inner][:, :, self._outer]
        self._response = self._inverse @ cross
        self._matrix = whole[:, self._outer][:, :, self._outer] - cross.mT @ self._response

    def _add_prior(self) -> None:
        """The user's prior is for the shared parameters and for μ. Without one, they may move across their span."""
        space, order = self.cohort.space, self.cohort.shared + self.cohort.own
        precision, pull = torch.diag(self.span**-2), torch.zeros_like(self.span)
        if space.prior is not None:
            prior = PriorTerm(space, 1.0).expand(self.typical[None])
            precision, pull = precision + prior.curvature[0], -prior.gradient[0]
        self._prior = (precision * self.unit * self.unit[:, None])[order][:, order], (pull * self.unit)[order]

    def _reduced(self, right: Tensor) -> Tensor:
        return right[..., self._outer] - (right[..., None, self._inner] @ self._response)[..., 0, :]

    def _solve(self, root: Tensor, right: Tensor, deviations: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Solve for Σ = ``root`` ``root``ᵀ (B, p, p).

        Return the own steps (B, S, p), the unknowns that all share (B, 3c + p), and −2 log marginal likelihood (B,).
        """
        p, count, matrix = root.shape[1], len(self.points), self._matrix
        precision, reduced = torch.cholesky_inverse(root), self._reduced(right)
        pulled = deviations @ precision
        factor = torch.linalg.cholesky_ex(matrix[:, :p, :p] + precision[:, None])[0]
        columns = [matrix[:, :p, p:].expand(len(root), -1, -1, -1), -precision[:, None].expand(-1, count, -1, -1)]
        columns.append((reduced[..., :p] - pulled)[..., None])
        white = torch.linalg.solve_triangular(factor, torch.cat(columns, -1), upper=False)
        explained = white.flatten(1, 2).mT @ white.flatten(1, 2)

        shared, given = matrix.shape[1] - p, len(pull.T)
        system, vector = -explained[:, :-1, :-1], -explained[:, :-1, -1]
        system[:, :shared, :shared] += matrix[:, p:, p:].sum(0)
        system[:, shared:, shared:] += count * precision
        system[:, -given:, -given:] += self._prior[0]
        vector[:, :shared] += reduced[..., p:].sum(-2)
        vector[:, shared:] += pulled.sum(1)
        vector[:, -given:] += pull
        common = torch.linalg.solve_ex(system, vector)[0]

        left = white[..., -1:] - white[..., :-1] @ common[:, None, :, None]
        steps = torch.linalg.solve_triangular(factor.mT, left, upper=True)[..., 0]
        squares = (pulled * deviations).sum((1, 2)) - explained[:, -1, -1] - (vector * common).sum(1)
        volumes = factor.diagonal(dim1=2, dim2=3).log().sum((1, 2)) + count * root.diagonal(dim1=1, dim2=2).log().sum(1)
        return steps, common, squares + 2 * volumes + torch.linalg.slogdet(system)[1]

    def deviance(self, root: Tensor) -> Tensor:
        """Return −2 log restricted likelihood (B,) of Σ, up to a constant. All else is integrated out."""
        return self._solve(root, self._right, self._deviations, self._prior[1][None])[2].nan_to_num(torch.inf)

    def mode(self, root: Tensor) -> Solved:
        """Return the posterior mode, given Σ."""
        return self._unknowns(root, self._right, self._deviations, self._prior[1][None])

    def draw(self, root: Tensor, scale: Tensor, rng: np.random.Generator) -> Solved:
        """Draw from the posterior given each Σ, by solving with the data and the priors perturbed by their own errors.

        ``scale`` (B,) multiplies the data's errors.
        """
        count, q = self.points.shape

        def errors(roots: Tensor, *shape: int) -> Tensor:
            return (roots @ like(rng.standard_normal((len(root), *shape, 1)), root))[..., 0]

        of_data = torch.cat([errors(roots, count, q) for roots in self._noise], -1) * scale[:, None, None]
        right = self._right + torch.nn.functional.pad(of_data, (0, q))
        deviations = self._deviations + errors(root[:, None], count, root.shape[1])
        return self._unknowns(root, right, deviations, self._prior[1] + errors(_root(self._prior[0]), q))

    def _unknowns(self, root: Tensor, right: Tensor, deviations: Tensor, pull: Tensor) -> Solved:
        own, p = self.cohort.own, root.shape[1]
        steps, common, _ = self._solve(root, right, deviations, pull)
        outer = torch.cat([steps, common[:, None, :-p].expand(-1, len(self.points), -1)], -1)
        inner = (self._inverse @ right[..., self._inner, None] - self._response @ outer[..., None])[..., 0]
        whole = torch.cat([inner, outer], -1)[..., np.argsort(self._inner + self._outer).tolist()]
        slopes, multipliers, steps = (part * self.unit for part in whole.chunk(3, -1))
        return Solved(steps, slopes, multipliers, self.typical[own] + common[:, -p:] * self.unit[own])

    def on_ridge(self) -> Tensor:
        """Mark the parameters (q,) that have an effect and no prior, but whose changes can make up for each other."""
        own, space = self.cohort.own, self.cohort.space
        gram = self.terms.gram * self.unit * self.unit[:, None]
        counted = (gram.diagonal(dim1=1, dim2=2).mean(0) > _RIDGE) & ~space.has_prior
        gram = gram * counted * counted[:, None]
        explained = gram[:, :, own] @ torch.linalg.pinv(gram[:, own][:, :, own], _RIDGE, hermitian=True) @ gram[:, own]
        is_own = self.cohort.is_own
        pooled = torch.where(is_own & is_own[:, None], gram, gram - explained).mean(0)
        size = torch.where(counted, gram.mean(0).diagonal().sqrt(), 1.0)
        values, vectors = torch.linalg.eigh(pooled / size / size[:, None] + torch.diag((~counted).to(size)))
        flat = values < _RIDGE + self.cohort.fullest.simulator.differentiator.rank_tolerance**2
        return vectors[:, flat].square().sum(1) > INVOLVED

    def best_fit_shift(self, products: Tensor) -> Tensor:
        """Return the move (B, S, q) of θ* if reality moved by functions that have these ``products`` with g."""
        own, shared = self.cohort.own, self.cohort.shared
        hessian = self.hessian + _RIDGE * torch.diag(torch.ones_like(self.unit))
        products, inverse = (products * self.unit)[..., None], torch.linalg.inv(hessian[:, own][:, :, own])
        alone, response = inverse @ products[:, :, own], inverse @ hessian[:, own][:, :, shared]
        cross = hessian[:, shared][:, :, own]
        system = (hessian[:, shared][:, :, shared] - cross @ response).sum(0)
        common = torch.linalg.solve(system, (products[:, :, shared] - cross @ alone).sum(1, keepdim=True))
        moves = torch.cat([alone - response @ common, common.expand(-1, len(hessian), -1, -1)], 2)[..., 0]
        return moves[..., np.argsort(own + shared).tolist()] * self.unit
