"""The paper's Bayesian form of the PK and PPK losses."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, transform_to
from torch.nn.functional import logsigmoid

from torchppk_emulators.shared.arrays import like

from ..extras import require
from ..losses.pk import PKLoss
from ..problem.values import check_seed

__all__ = ["Posterior"]


class Posterior:
    r"""The density :math:`\pi(\theta)\, \exp(-L(\theta) / (2 \lambda \tau^2))` on the bounds, up to a constant.

    The hyperparameters are held fixed and an emulator is taken as exact, so for an interval that covers θ*
    use ``fit.interval()``.

    Args:
        loss: A :class:`PKLoss` or :class:`PPKLoss`, such as ``fit.loss``.
        prior: A ``torch.distributions`` distribution of θ, joint or for each entry. By default θ is uniform,
            or log-uniform where its bounds are on a log scale.

    Example:
        >>> posterior = Posterior(fit.loss, prior=torch.distributions.Normal(0.4, 0.1))
        >>> chains = posterior.sample(500)
    """

    def __init__(self, loss: Any, prior: Distribution | None = None) -> None:
        if not isinstance(loss, PKLoss):
            raise TypeError(f"Posterior takes a PKLoss or a PPKLoss, such as fit.loss, not {type(loss).__name__}.")
        self.loss, self.prior, self._space = loss, prior, loss.problem.space
        shape, q = (() if prior is None else tuple(prior.batch_shape + prior.event_shape), len(self._space.names))
        if shape not in ((), (1,), (q,)):
            raise ValueError(f"prior must be of {q} value(s), like bounds, not of shape {shape}.")
        self._temperature = 2 * loss.model.process.lam * loss.model.process.typical_variance * loss.units

    def _log_stretch(self, theta: Tensor) -> Tensor:
        """log |dθ / d unit|, up to a constant."""
        return torch.where(self._space.logarithmic, theta, 1.0).log().sum(-1)

    def _log_prior(self, theta: Tensor) -> Tensor:
        if self.prior is None:
            return -self._log_stretch(theta)
        support, joint = self.prior.support or constraints.real, bool(self.prior.event_shape)
        allowed = support.check(theta)
        # A distribution refuses a value outside its support, so give it one inside instead.
        safe = torch.where(allowed[..., None] if joint else allowed, theta, transform_to(support)(0 * theta))
        density = torch.where(allowed, self.prior.log_prob(safe), -torch.inf)
        return density if joint else density[..., self._space.free].sum(-1)

    def log_prob(self, theta: Any) -> Tensor:
        """(..., q) -> (...), differentiable. It is -inf outside the bounds and where the simulator fails."""
        space = self._space
        theta = like(theta, space.low)
        space.to_point(theta)  # checks the shape
        inside = ((theta >= space.low) & (theta <= space.high)).all(-1)
        theta = theta.clamp(space.low, space.high)
        density = self._log_prior(theta) - self.loss(theta) / self._temperature
        return torch.where(inside & ~density.isnan(), density, -torch.inf)

    def _potential(self, point: dict[str, Tensor]) -> Tensor:
        raw = point["raw"]
        theta = self._space.report(raw.sigmoid())
        return -(self.log_prob(theta) + self._log_stretch(theta) + (logsigmoid(raw) + logsigmoid(-raw)).sum())

    def sample(self, draws: int = 1000, *, warmup: int = 300, chains: int = 2, seed: int = 0) -> Any:
        """Run Pyro's NUTS from the loss's θ, and return an ``arviz.InferenceData``. Needs the extra ``bayes``."""
        infer, arviz = require("pyro.infer", "bayes", "Sampling"), require("arviz", "bayes", "Sampling")
        if draws < 4 or chains < 1 or warmup < 0:
            raise ValueError("draws must be at least 4 and chains at least 1, and warmup must not be negative.")
        space, start = self._space, self.loss.raw_theta.detach().clamp(-6, 6)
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
                samples.append(space.free_values(run.get_samples()["raw"].sigmoid()))
                diverging[chain, run.diagnostics()["divergences"]["chain 0"]] = True
        values = torch.stack(samples).detach().cpu().numpy()
        posterior = {name: values[..., i] for i, name in enumerate(space.free_names)}
        return arviz.from_dict(posterior=posterior, sample_stats={"diverging": diverging})
