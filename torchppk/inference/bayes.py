"""The paper's Bayesian form of the PK and PPK losses."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchppk_emulators.shared.chunks import by_rows

from ..extras import require
from ..losses.pk import PKLoss
from ..problem.priors import read_prior
from ..problem.values import check_seed

__all__ = ["Posterior"]

_OFF_BOUND = 6.0  # the largest raw value for a start on a bound: a quarter of a percent inside
_FAR = 36.0  # the raw value that stands for a bound itself, to the precision of float64
_NO_WORSE = 9.0  # a rise in the potential that NUTS soon undoes
_ARVIZ_DIMENSIONS = ("chain", "draw")  # no variable may have these names


class Posterior:
    r"""The density :math:`\pi(\theta)\, \exp(-L(\theta) / (2 \lambda \tau^2))` on the bounds, up to a constant.

    The hyperparameters are held fixed and an emulator is taken as exact, so for an interval that covers θ*
    use ``fit.interval()``.

    Args:
        loss: A :class:`PKLoss` or :class:`PPKLoss`, such as ``fit.loss``.
        prior: As :func:`torchppk.calibrate` takes it, or one distribution of θ, joint or for each entry. It takes the
            place of any that the loss has. Without one θ is uniform, or log-uniform on a log scale.

    Example:
        >>> posterior = Posterior(fit.loss, prior={"rate": scipy.stats.norm(0.4, 0.1)})
        >>> chains = posterior.sample(500)
    """

    def __init__(self, loss: Any, prior: Any = None) -> None:
        if not isinstance(loss, PKLoss):
            raise TypeError(f"Posterior takes a PKLoss or a PPKLoss, such as fit.loss, not {type(loss).__name__}.")
        self.loss, self.prior, self._space = loss, prior, loss.problem.space
        ranges = dict(zip(self._space.names, self._space.entries, strict=True))
        self._prior = self._space.prior if prior is None else read_prior(prior, ranges)

    def _log_prior(self, theta: Tensor) -> Tensor:
        given = [] if self._prior is None else self._prior.columns
        is_flat = theta.new_tensor([i not in given for i in range(theta.shape[-1])]) > 0
        log_uniform = -torch.where(self._space.logarithmic & is_flat, theta, 1.0).log().sum(-1)
        return log_uniform if self._prior is None else log_uniform + self._prior.log_density(theta)

    def _log_likelihood(self, points: Tensor) -> Tensor:
        formula, flat = self.loss.formula, points.reshape(-1, points.shape[-1])
        values = by_rows(formula, flat, width=formula.width) if len(flat) else flat[:, 0]
        return -values.reshape(points.shape[:-1]) / formula.model.temperature

    def log_prob(self, theta: Any) -> Tensor:
        """Map θ (..., q) to its differentiable log density: -inf where θ is not allowed or the simulator fails."""
        space = self._space
        theta = space.read(theta)
        inside = ((theta >= space.low) & (theta <= space.high)).all(-1)
        theta = theta.clamp(space.low, space.high)
        inside = inside & space.allows(space.clamp(space.to_point(theta)))
        density = self._log_prior(theta) + self._log_likelihood(space.to_point(theta))
        return torch.where(inside & ~density.isnan(), density, -torch.inf)

    def _potential(self, state: dict[str, Tensor]) -> Tensor:
        """Return NUTS's potential: minus the log density in unbounded coordinates, with the log Jacobian."""
        space, raw = self._space, state["raw"]
        point = space.from_raw(raw)
        return -(self.log_prob(space.report(point)) + (space.stretch(point).log() + space.log_slope(raw)).sum())

    def _start(self) -> Tensor:
        """Return the loss's θ in unbounded coordinates, moved off any bound unless that lowers the density much."""
        raw = self._space.to_raw(self.loss._point().detach()).nan_to_num(posinf=_FAR, neginf=-_FAR)
        inside = torch.where(self._space.bounded, raw.clamp(-_OFF_BOUND, _OFF_BOUND), raw)
        return inside if self._potential({"raw": inside}) <= self._potential({"raw": raw}) + _NO_WORSE else raw

    def sample(self, draws: int = 1000, *, warmup: int = 300, chains: int = 2, seed: int = 0) -> Any:
        """Run Pyro's NUTS from the loss's θ, and return an ``arviz.InferenceData``. Needs the extra ``bayes``.

        ArviZ keeps the names ``chain`` and ``draw`` for itself, so a parameter of that name gains an underscore.
        """
        infer, arviz = require("pyro.infer", "bayes", "Sampling"), require("arviz", "bayes", "Sampling")
        if draws < 4 or chains < 1 or warmup < 0:
            raise ValueError("draws must be at least 4 and chains at least 1, and warmup must not be negative.")
        space, start = self._space, self._start()
        if not self._potential({"raw": start}).isfinite():
            raise ValueError("The prior rules out the loss's θ, where sampling starts. Narrow the bounds to suit it.")
        samples, diverging = [], np.zeros((chains, draws), dtype=bool)
        gpus = [start.device.index] if start.is_cuda else []
        with torch.random.fork_rng(gpus), torch.enable_grad():
            for generator in (torch.default_generator, *(torch.cuda.default_generators[i] for i in gpus)):
                generator.manual_seed(check_seed(seed))
            for chain in range(chains):
                kernel = infer.NUTS(potential_fn=self._potential, full_mass=True, step_size=0.05)
                run = infer.MCMC(kernel, draws, warmup, {"raw": start.clone()}, disable_progbar=True)
                run.run()
                samples.append(space.free_values(space.from_raw(run.get_samples()["raw"])))
                diverging[chain, run.diagnostics()["divergences"]["chain 0"]] = True
        values = torch.stack(samples).detach().cpu().numpy()
        posterior = {_variable(name, space.names): values[..., i] for i, name in enumerate(space.free_names)}
        return arviz.from_dict(posterior=posterior, sample_stats={"diverging": diverging})


def _variable(name: str, names: list[str]) -> str:
    if name not in _ARVIZ_DIMENSIONS:
        return name
    while name in names:
        name += "_"
    return name
