"""The prior on θ: a product of independent factors, each on one parameter or several, and flat in the others.

Each distribution of torch or SciPy becomes a NumPy log density with a fixed sample, from which quantiles and draws are
taken. Its derivatives are finite differences, and it is saved as a table, so that any distribution will do.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from linear_operator import LinearOperator
from scipy import interpolate, special, stats
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, MixtureSameFamily, Transform, TransformedDistribution

from torchppk_emulators.shared.archive import Archive
from torchppk_emulators.shared.arrays import like

from .bounds import Range, by_parameter, named_entries
from .noise.covariances import to_host
from .tensor_parameters import positions_by_tensor

__all__ = ["Prior", "read_prior"]


_SAMPLE_SIZE = 4096  # enough to place the 99.9% region
_STEP = 1e-4  # this share of the spread balances the rounding and the truncation errors of a second difference
_TAIL_KNOTS = np.geomspace(1e-4, 1e6, 400)  # how far past the sample a saved table goes, in spreads

_TIED = 1e-10  # the least eigenvalue of a joint sample's correlation matrix, if float32's rounding alone spreads it
_DISCRETE = "{} is discrete, but a prior must have a density."

_LogDensity = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Density:
    """A distribution of p parameters, with a ``sample`` (S, p) from it."""

    function: _LogDensity
    """Maps values (B, p) within the support to their log density (B,)."""
    sample: np.ndarray
    support: np.ndarray
    """(2, p): its lower and upper ends."""
    label: str

    def log(self, values: np.ndarray) -> np.ndarray:
        """Return the log density (...) of ``values`` (..., p). It is -inf outside the support."""
        flat = values.reshape(-1, values.shape[-1])
        inside = ((flat >= self.support[0]) & (flat <= self.support[1])).all(1)
        with np.errstate(all="ignore"):
            logs = np.reshape(self.function(np.where(inside[:, None], flat, self.sample[0])), -1)
        return np.where(inside & ~np.isnan(logs), logs, -np.inf).reshape(values.shape[:-1])

    @cached_property
    def spread(self) -> np.ndarray:
        """(p,): the standard deviation of a normal with the same quartiles."""
        return stats.iqr(self.sample, axis=0, scale="normal")

    @cached_property
    def _sorted_logs(self) -> np.ndarray:
        return np.sort(self.log(self.sample))

    @property
    def peak(self) -> float:
        """The largest finite log density in the sample stands for that at the mode."""
        return float(self._sorted_logs[np.isfinite(self._sorted_logs)][-1])

    def deviance(self, values: np.ndarray) -> np.ndarray:
        """Return the χ² (B,) with the tail probability of ``values`` (B, p): for a normal, the squared z-score."""
        logs, levels = self.log(values), self._sorted_logs
        tail = np.maximum(np.searchsorted(levels, logs, side="right"), 1) / len(levels)
        return special.chdtri(values.shape[1], tail) + 2 * np.maximum(levels[0] - logs, 0)

    def derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (B, p) and Hessian (B, p, p) of the log density, by differences inside the support."""
        low, high = self.support
        room = np.minimum(values - low, high - values)
        step = _STEP * np.clip(room, _STEP * self.spread, self.spread)
        centre = np.clip(values, low + 3 * step, high - 3 * step)
        moves = step[:, :, None] * np.eye(values.shape[1])

        def gradient(at: np.ndarray) -> np.ndarray:
            ahead, behind = self.log(np.stack([at[:, :, None] + moves[:, None], at[:, :, None] - moves[:, None]]))
            return (ahead - behind) / (2 * step[:, None])

        centre = centre[:, None]
        with np.errstate(invalid="ignore"):
            slopes = gradient(np.concatenate([centre, centre + moves, centre - moves], 1))
            ahead, behind = np.split(slopes[:, 1:], 2, axis=1)
            hessian = (ahead - behind) / (2 * step[:, :, None])
        return np.nan_to_num(slopes[:, 0], posinf=0.0, neginf=0.0), np.nan_to_num(hessian, posinf=0.0, neginf=0.0)

    def record(self) -> Archive:
        """Save one parameter's density as a table, and a joint one as its sample, since a file holds no code."""
        saved: Archive = {"sample": self.sample, "support": self.support}
        if self.sample.shape[1] == 1:
            knots = self._knots()
            logs = self.log(knots[:, None])
            saved |= {"knots": knots[logs < np.inf], "logs": logs[logs < np.inf]}
        return {"label": self.label} | {name: torch.tensor(array) for name, array in saved.items()}

    def _knots(self) -> np.ndarray:
        sample, reach = self.sample[:, 0], self.spread * _TAIL_KNOTS
        even = np.linspace(sample.min(), sample.max(), len(_TAIL_KNOTS))
        knots = np.concatenate([sample, even, sample.min() - reach, sample.max() + reach])
        return np.unique(knots.clip(*self.support[:, 0]))

    @classmethod
    def restore(cls, saved: Archive) -> Density:
        """A joint distribution comes back as the normal with its sample's mean and covariance."""
        arrays = {name: item.cpu().numpy() for name, item in saved.items() if isinstance(item, torch.Tensor)}
        sample = arrays["sample"]
        if "knots" in arrays:
            function = interpolate.PchipInterpolator(arrays["knots"], arrays["logs"].clip(min=-1e30))
        else:
            function = stats.multivariate_normal(sample.mean(0), np.cov(sample.T), allow_singular=True).logpdf
        return cls(function, sample, arrays["support"], saved["label"])


# The distributions of torch and of SciPy, as densities


def _densities_of(distribution: Any, label: str) -> list[Density]:
    """Convert ``distribution`` to one density, or one for each entry of a batch. ``label`` names the argument."""
    if isinstance(distribution, Distribution):
        if getattr(_constraint(distribution), "is_discrete", False):
            raise ValueError(_DISCRETE.format(label))
        return _from_torch(distribution, label)
    if hasattr(distribution, "logpmf") and not hasattr(distribution, "logpdf"):
        raise ValueError(_DISCRETE.format(label))
    is_frozen = not type(distribution).__name__.endswith("_gen")
    can_sample = hasattr(distribution, "rvs") or hasattr(distribution, "sample")
    if is_frozen and can_sample and hasattr(distribution, "logpdf"):
        return _from_scipy(distribution, label)
    raise ValueError(
        f"{label} must be a continuous distribution of torch or a frozen one of SciPy, such as "
        f"scipy.stats.norm(1, 0.1), not {type(distribution).__name__}."
    )


def _as_densities(
    function: _LogDensity, sample: np.ndarray, ends: Any, joint: bool, name: str, label: str
) -> list[Density]:
    if sample.ndim > 2 or not np.isfinite(sample).all() or not np.ptp(sample, axis=0).all():
        raise ValueError(f"{label} must be a proper distribution of a number or a vector, with some spread.")
    table = sample.reshape(_SAMPLE_SIZE, -1)
    if (table % 1 == 0).all() and np.abs(table).max() < 2**23:  # beyond that, float32 has no fractions
        raise ValueError(_DISCRETE.format(label))
    if table.shape[1] > 1 and np.linalg.eigvalsh(np.corrcoef(table.T))[0] < _TIED:
        raise ValueError(
            f"{label} ties its values together, as a Dirichlet distribution's sum to 1, so it has no density in all of "
            "them. Compute one from the others in the simulator, and give priors to the rest."
        )
    support = np.stack([np.broadcast_to(np.asarray(end, float), table.shape[1:]) for end in ends])
    if joint:
        densities = [Density(function, table, support, name)]
    elif sample.ndim == 1:
        densities = [Density(partial(_of_number, function), table, support, name)]
    else:
        columns = range(table.shape[1])
        densities = [Density(partial(_of_entry, function, i), table[:, [i]], support[:, [i]], name) for i in columns]
    if any(map(_outruns_its_sample, densities)):
        raise ValueError(
            f"{label}, a {name}, has a high density where it draws no samples, so it does not state its support "
            "rightly. Give it a support, or use another distribution."
        )
    return densities


def _outruns_its_sample(density: Density) -> bool:
    """Whether the density a whole spread beyond the sample, along any axis, is as high as it typically is inside."""
    sample, moves = density.sample, np.diag(density.spread)
    beyond = np.concatenate([sample[sample.argmin(0)] - moves, sample[sample.argmax(0)] + moves])
    return bool(density.log(beyond).max() >= np.median(density.log(sample)))


def _of_number(function: _LogDensity, values: np.ndarray) -> np.ndarray:
    return function(values[:, 0])


def _of_entry(function: _LogDensity, entry: int, values: np.ndarray) -> np.ndarray:
    return function(values)[:, entry]


def _from_scipy(distribution: Any, label: str) -> list[Density]:
    rng = np.random.default_rng(0)
    joint = not hasattr(distribution, "support")
    ends = (-np.inf, np.inf) if joint else distribution.support()
    if not hasattr(distribution, "rvs"):
        sample = distribution.sample(_SAMPLE_SIZE, rng=rng)
    else:
        shape = () if joint else np.shape(distribution.median())
        sample = distribution.rvs(size=(_SAMPLE_SIZE, *shape), random_state=rng)
    return _as_densities(distribution.logpdf, np.asarray(sample, float), ends, joint, _scipy_name(distribution), label)


def _scipy_name(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return type(distribution).__name__.removesuffix("_frozen")
    given = [_number(value) for value in distribution.args]
    given += [f"{name}={_number(value)}" for name, value in distribution.kwds.items()]
    return f"{distribution.dist.name}({', '.join(given)})"


def _number(value: Any) -> str:
    return f"{float(value):g}" if np.ndim(value) == 0 else "..."


def _from_torch(distribution: Distribution, label: str) -> list[Density]:
    gpus = list(range(torch.cuda.device_count())) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(gpus):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[i] for i in gpus)):
            generator.manual_seed(0)
        sample = distribution.sample(torch.Size([_SAMPLE_SIZE]))
    function = partial(_torch_log_density, _in_double(distribution), sample.device)
    ends = [end.detach().cpu().numpy() for end in _torch_support(distribution)]
    joint = bool(distribution.event_shape)
    return _as_densities(function, sample.double().cpu().numpy(), ends, joint, _torch_name(distribution), label)


def _torch_log_density(distribution: Distribution, device: torch.device, values: np.ndarray) -> np.ndarray:
    at = torch.tensor(values, device=device)
    if not _is_mixture_of_numbers(distribution):
        return distribution.log_prob(at).detach().double().cpu().numpy()
    # A component's formula may go on beyond its own support.
    at, components = at[..., None], distribution.component_distribution
    low, high = (end.to(device) for end in _torch_support(components))
    logs = components.log_prob(at).masked_fill((at < low) | (at > high), -torch.inf)
    return (logs + distribution.mixture_distribution.logits).logsumexp(-1).detach().cpu().numpy()


def _is_mixture_of_numbers(distribution: Distribution) -> TypeGuard[MixtureSameFamily]:
    return isinstance(distribution, MixtureSameFamily) and not distribution.event_shape


def _in_double(part: Any) -> Any:
    """Copy a distribution, or a part of one, in float64. The copy does not raise outside its support."""
    if isinstance(part, Tensor | LinearOperator):
        return part.detach().double() if part.dtype.is_floating_point else part
    if isinstance(part, list):
        return [_in_double(item) for item in part]
    if isinstance(part, dict):  # GPyTorch's priors are modules, which keep their tensors in one
        return type(part)((key, _in_double(item)) for key, item in part.items())
    if not isinstance(part, Distribution | Transform):
        return part
    relaxed = copy.copy(part)
    is_inverse = type(part).__name__ == "_InverseTransform"  # any other transform's _inv only caches its inverse
    vars(relaxed).update({name: _in_double(item) for name, item in vars(part).items() if name != "_inv" or is_inverse})
    vars(relaxed)["_validate_args"] = False
    return relaxed


def _constraint(distribution: Distribution) -> Any:
    """Return the innermost constraint on the support, or None if the user's own distribution states none."""
    try:
        constraint: Any = distribution.support
    except NotImplementedError:
        return None
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


_WRAPPERS = ("Independent", "ExpandedDistribution", "MaskedDistribution")  # torch's and Pyro's: they move no value


def _is_transformed_entrywise(distribution: Distribution) -> TypeGuard[TransformedDistribution]:
    """Whether its transforms take each entry alone, and its class, unlike LogNormal, states no support of its own."""
    if not isinstance(distribution, TransformedDistribution):
        return False
    if type(distribution).support is not TransformedDistribution.support:
        return False
    return all(isinstance(each, AffineTransform) or not each.domain.event_dim for each in distribution.transforms)


def _torch_support(distribution: Distribution) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the ends of the support. What torch states for a transformed distribution ignores its base's ends."""
    if isinstance(distribution, MixtureSameFamily):
        components = distribution.component_distribution
        shape, axis = components.batch_shape + components.event_shape, len(components.batch_shape) - 1
        low, high = (end.expand(shape) for end in _torch_support(components))
        return low.amin(axis), high.amax(axis)
    if any(kind.__name__ in _WRAPPERS for kind in type(distribution).__mro__):
        return _torch_support(vars(distribution)["base_dist"])
    if _is_transformed_entrywise(distribution):
        low, high = _torch_support(distribution.base_dist)
        for transform in distribution.transforms:
            low, high = transform(low), transform(high)
        return torch.minimum(low, high), torch.maximum(low, high)
    constraint = _constraint(distribution)
    ends = getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)
    low, high = (torch.as_tensor(end, dtype=torch.float64) for end in ends)
    return low, high


def _torch_name(distribution: Distribution) -> str:
    try:  # a joint distribution's arguments are no plain numbers, and asking GPyTorch's for them can fail
        names = [] if distribution.event_shape else list(distribution.arg_constraints)
    except NotImplementedError:
        names = []
    values = [getattr(distribution, name, None) for name in names]
    numbers = [f"{value.item():g}" for value in values if isinstance(value, torch.Tensor) and not value.ndim]
    name = type(distribution).__name__
    return f"{name}({', '.join(numbers)})" if numbers else name


# The prior as a product of factors


class Factor(NamedTuple):
    columns: list[int]
    """Its parameters' positions in θ."""
    density: Density


class Prior:
    """The joint prior of θ (..., q), in the user's units. Densities are evaluated on the CPU, as SciPy needs."""

    def __init__(self, factors: list[Factor]) -> None:
        self.factors = factors
        self.columns = sorted(column for factor in factors for column in factor.columns)

    @property
    def peak(self) -> float:
        return sum(density.peak for _, density in self.factors)

    def log_density(self, theta: Tensor) -> Tensor:
        """Return the log density (...). Autograd gets two derivatives from an added Taylor term of value zero."""
        values = to_host(theta)
        logs = like(np.array(sum(density.log(values[..., columns]) for columns, density in self.factors)), theta)
        if not (theta.requires_grad and torch.is_grad_enabled()):
            return logs
        flat = theta.reshape(-1, theta.shape[-1])
        gradient, hessian = self.derivatives(flat)
        shift = flat - flat.detach()
        slope = gradient + (hessian @ shift[..., None])[..., 0] / 2
        return logs + (slope * shift).sum(-1).view(logs.shape)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (B, q) and the Hessian (B, q, q) of the log density."""
        values = to_host(theta)
        gradient, hessian = np.zeros(values.shape), np.zeros((*values.shape, values.shape[1]))
        for columns, density in self.factors:
            block: Any = (slice(None), *np.ix_(columns, columns))
            gradient[:, columns], hessian[block] = density.derivatives(values[:, columns])
        return like(gradient, theta), like(hessian, theta)

    def deviances(self, theta: Tensor) -> list[float]:
        """Measure how far ``theta`` (q,) lies in each factor's tail, by :meth:`Density.deviance`."""
        return [float(density.deviance(to_host(theta)[None, columns])[0]) for columns, density in self.factors]

    def draw_into(self, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """Return a copy of ``theta`` (B, q) in which each parameter that has a prior is drawn from it."""
        values = to_host(theta).copy()
        for columns, density in self.factors:
            values[:, columns] = rng.choice(density.sample, len(values))
        return like(values, theta)

    def sample_of(self, column: int) -> np.ndarray | None:
        for columns, density in self.factors:
            if column in columns:
                return density.sample[:, columns.index(column)]
        return None

    def restrict(self, ranges: Mapping[str, Range]) -> dict[str, Range]:
        """Intersect ``ranges`` with the support of the prior."""
        names, restricted = list(ranges), dict(ranges)
        for columns, density in self.factors:
            for column, (least, most) in zip(columns, density.support.T.tolist(), strict=True):
                name = names[column]
                given = ranges[name]
                low, high = max(given.low, least), min(given.high, most)
                if low >= high and given.low < given.high:
                    raise ValueError(
                        f"The prior of {name} lies within [{least:g}, {most:g}], which is outside its bounds "
                        f"[{given.low:g}, {given.high:g}]."
                    )
                restricted[name] = given._replace(low=low, high=high) if low < high else given
        return restricted

    def describe(self, names: list[str]) -> dict[str, str]:
        """Name each parameter's prior. If the name does not show its numbers, add the central 95% range."""
        described = {}
        for columns, density in self.factors:
            for column, sample in zip(columns, density.sample.T, strict=True):
                low, high = np.quantile(sample, [0.025, 0.975])
                has_numbers = density.label.endswith(")") and "..." not in density.label
                described[names[column]] = density.label if has_numbers else f"{density.label}, {low:.3g} to {high:.3g}"
        return described

    def fingerprint(self) -> np.ndarray:
        """Return a few numbers that tell this prior from another."""
        return np.concatenate(
            [[*columns, *density.sample.mean(0), *density.spread] for columns, density in self.factors]
        )

    def record(self) -> Archive:
        return {"factors": [{"columns": columns, **density.record()} for columns, density in self.factors]}

    @classmethod
    def restore(cls, saved: Archive) -> Prior:
        return cls([Factor(factor["columns"], Density.restore(factor)) for factor in saved["factors"]])


# Reading the argument `prior`


def read_prior(prior: Any, ranges: Mapping[str, Range]) -> Prior | None:
    """Read a dict by name, a list by position, or one distribution for all. A tuple of names has a joint prior."""
    if prior is None or isinstance(prior, Prior):
        return prior
    names, entries = list(ranges), named_entries(prior)
    if entries is None and isinstance(prior, list | tuple):
        if len(prior) != len(names):
            raise ValueError(f"prior must have {len(names)} entries like bounds, not {len(prior)}. None is flat.")
        entries = dict(zip(names, prior, strict=True))
    fixed = {i for i, entry in enumerate(ranges.values()) if entry.low == entry.high}
    every = list(range(len(names)))
    factors = _for_each(prior, every, fixed, "prior") if entries is None else _by_name(entries, names, fixed)
    return Prior(factors) if factors else None


def _for_each(distribution: Any, columns: list[int], fixed: set[int], label: str) -> list[Factor]:
    """Read one distribution for these ``columns``: a joint one, a batch with an entry for each, or one for them all."""
    densities = _densities_of(distribution, label)
    size = sum(density.sample.shape[1] for density in densities)
    if size not in (1, len(columns)):
        raise ValueError(f"{label} must be of {len(columns)} value(s), like bounds, not of shape ({size},).")
    if len(densities) < size:
        return [Factor(columns, densities[0])]
    return [Factor([column], densities[i % size]) for i, column in enumerate(columns) if column not in fixed]


def _by_name(entries: Mapping[Any, Any], names: list[str], fixed: set[int]) -> list[Factor]:
    factors: list[Factor] = []
    taken: set[int] = set()
    tensors = {name: places.flatten().tolist() for name, places in positions_by_tensor(names).items() if places.ndim}
    for key, distribution in entries.items():
        keys = key if isinstance(key, tuple) else [key]
        columns = tensors.get(key) or list(by_parameter(dict.fromkeys(keys), names, "prior"))
        if distribution is None:
            continue
        label = f"prior[{key!r}]"
        density, *others = _densities_of(distribution, label)
        if key not in tensors and (others or density.sample.shape[1] != len(columns)):
            raise ValueError(f"{label} must be one distribution of {len(columns)} value(s).")
        if taken & set(columns):
            raise ValueError(f"{label} is for a parameter that already has a prior.")
        if set(columns) <= fixed:
            raise ValueError(f"{label} is for a parameter that bounds holds fixed.")
        taken |= set(columns)
        factors += _for_each(distribution, columns, fixed, label) if key in tensors else [Factor(columns, density)]
    return factors
