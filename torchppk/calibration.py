"""Calibration in one call."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchppk_emulators import CalibrationWarning
from torchppk_emulators.shared.arrays import data_device
from torchppk_emulators.shared.names import find_names

from .campaigns.campaign import Campaign
from .campaigns.expensive import Expensive
from .findings import gather
from .fit import Fit
from .inference.estimate import MethodOptions, Solution, estimate, read_method_options, solve
from .inference.target import Refinements
from .model.likelihood import GPOptions
from .model.no_controls import model_class
from .model.posing import build_problem
from .population_fit import PopulationFit
from .problem.by_name import UnknownName
from .problem.quadrature import Quadrature
from .problem.specification import EmulatorInputs, Specification, as_list, has_enough, parse_arguments
from .progress import Bar
from .simulators.budget import ITERATIONS, SearchOptions
from .simulators.derivatives import no_graph
from .specimens import findings as of_specimens
from .specimens.cohort import Cohort, split_specification
from .specimens.estimate import estimate as estimate_specimens
from .specimens.labels import own_parameters, read_specimens

__all__ = ["calibrate", "calibrate_each"]


def calibrate(
    simulator: Any,
    x: Any,
    y: Any,
    bounds: Any = None,
    domain: Any = None,
    *,
    theta0: Any = None,
    prior: Any = None,
    constraints: Any = None,
    per: Mapping[Any, Any] | None = None,
    method: str = "ppk",
    eta: float | str = 1.0,
    penalty: str | None = None,
    kernel: Any = None,
    lam: float | str = "ml",
    nu: float = 2.5,
    folds: int = 10,
    beta: float | None = None,
    quadrature: Quadrature | str | None = None,
    noise: Any = None,
    scales: Any = None,
    solver: str = "auto",
    search: str = "global",
    max_iterations: int = ITERATIONS,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate θ*, the parameters at which the simulator is closest to reality over the domain.

    Args:
        simulator: ``simulator(x, theta)``, from (n, d) and (q,) to (n,) or (n, k), in torch or NumPy. Or a
            :class:`GPEmulator`, an :class:`Expensive`, a :class:`Batched`, or a list with one for each response. Or a
            module with a ``forward(x)``, whose parameters that require a gradient are θ. It is left as it is.
        x: The settings of the controls, (n, d): a tensor, an array or a data frame.
        y: The measurements, (n,). For k responses (n, k), with NaN where one was not measured. If they are
            complex, as the simulator's outputs then are, the real and imaginary parts share one scale.
        bounds: A dict or list with, for each parameter, ``(low, high)``, ``(low, high, "log")`` or a fixed
            number. With an emulator it defaults to the range of the runs. Given a start, bounds may be infinite or
            left out. A tensor's name stands for all its entries.
        domain: A dict or list with, for each control, ``(low, high)``, ``(low, high, "log")``, a constant, or a set of
            levels. It defaults to the box around ``x``, on a log scale where the values are spread over decades.
        theta0: A start, by name or position. Between finite bounds it is one more candidate in the global search.
            By name, a value may be a vector or a tensor.
        prior: A dict with a distribution, of torch or a frozen one of SciPy, for any of the parameters. It enters both
            the estimate and the interval.
        constraints: Inequalities on θ, such as ``["y0 < s0", "a + b < 1"]``, or functions of θ that are not positive
            where it is allowed. They hold for the estimate, the draws and any runs that are made.
        per: The parameters that differ from specimen to specimen, each with the column of ``x`` that names the
            specimens, as ``{"size": "Tree"}``. The result is then a :class:`PopulationFit`.
        method: ``"ppk"``, ``"pk"``, ``"l2"``, ``"ls"``, ``"ko"`` or ``"sgp"``.
        eta: The weight of PPK's penalty, or ``"nlo"`` or ``"amp"`` for the paper's rule with that index.
        penalty: ``"smoothed"``, ``"projected"`` or ``"direct"``: see :class:`PPKLoss`.
        kernel: A GPyTorch kernel for the discrepancy, used as given on ``x`` in its own units. By default
            a Matérn kernel is fitted.
        lam: λ, or its rule: ``"ml"`` (marginal likelihood), ``"gcv"``, ``"cv"`` or ``"rate"``.
        nu: The default kernel's smoothness: 0.5, 1.5, 2.5 or 3.5.
        folds: For cross-validation.
        beta: β in the rate λ = β n^(-2m / (2m + d)). By default it is cross-validated.
        quadrature: A :class:`Quadrature`, used as given. Or ``"gauss"``, ``"sobol"`` or ``"monte_carlo"``
            for a rule of that kind, refined as needed.
        noise: A :class:`Noise`, or known standard deviations: one, one for each response, or one for each measurement.
        scales: For each response, the misfit that counts as one unit. By default its standard deviation.
        solver: ``"exact"``, ``"low_rank"``, or ``"auto"`` to choose by size.
        search: ``"global"``, or ``"local"`` to trust ``theta0`` and scan nothing.
        max_iterations: The most steps of a local search. Polishing the least-squares fit may take five times as many.
        seed: The same seed gives the same result.
        device: Where the simulator runs and the results are, by default the device of the data.
        progress: Whether long work shows a bar on standard error.

    Example:
        >>> fit = calibrate(simulator, x, y, bounds={"rate": (0, 3)}, domain=[(0, 5)])
        >>> fit.theta, fit.interval(0.95), fit.predict(x_new).mean
    """
    method_options = read_method_options(method, eta, penalty)
    search_options = SearchOptions(search, max_iterations)
    options = GPOptions(kernel, lam, nu, folds, beta, solver, seed)
    others = {
        "quadrature": quadrature,
        "noise": noise,
        "scales": scales,
        "seed": seed,
        "device": data_device(device, x, y),
    }
    of_theta = {"theta0": theta0, "prior": prior, "constraints": constraints}

    def parse(x: Any, y: Any) -> Specification:
        return parse_arguments(simulator, x, y, bounds, domain, **of_theta, **others)

    fit: Fit
    with no_graph():
        if per is None:
            (fit,) = calibrate_each([method_options], simulator, parse(x, y), options, search_options, progress)
        else:
            _refuse_other_methods(method_options)
            fit = _calibrate_specimens(per, simulator, x, y, parse, options, search_options, progress)
    for sentence in fit.warnings:
        warnings.warn(sentence, CalibrationWarning, stacklevel=2)
    return fit


def calibrate_each(
    each_method: Sequence[MethodOptions],
    simulator: Any,
    specification: Specification,
    options: GPOptions,
    search: SearchOptions,
    progress: bool,
) -> list[Fit]:
    """Make a fit for each method. They share the runs, the least-squares search, the discrepancy and the draws."""
    with no_graph():
        campaign = Campaign(simulator, specification) if isinstance(simulator, Expensive) else None
        if campaign is not None:
            simulator = campaign.spend(partial(_solve_roughly, specification, options, search), progress)
        fits = []
        with Bar("Fitting the discrepancy", 1 + 2 * len(each_method), progress) as bar:
            problem = build_problem(specification, simulator, search)
            with bar.watching(problem.simulator), problem.simulator.sparingly():
                targets = Refinements(model_class(problem).fit(problem, options))
                for method_options in each_method:
                    bar.next_step("Minimising the loss")
                    solution = estimate(targets, method_options)
                    bar.next_step("Checking the result")
                    findings = gather(solution, method_options.method)
                    if campaign is not None:
                        findings.runs = campaign.counts()
                        findings.warnings += campaign.doubts()
                    fits.append(Fit(findings, solution, progress, specification.placement))
    return fits


def _solve_roughly(specification: Specification, options: GPOptions, search: SearchOptions, emulators: Any) -> Solution:
    """Solve for a campaign, which needs only the draws. All methods share those, so the cheapest serves."""
    problem = build_problem(specification, emulators, search)
    return solve(Refinements(model_class(problem).fit(problem, options)), MethodOptions("ls"))


def _refuse_other_methods(method_options: MethodOptions) -> None:
    if method_options not in (read_method_options("ppk"), read_method_options("ppk", penalty="direct")):
        raise ValueError("With per the method is 'ppk' with the direct penalty, so leave method, eta and penalty out.")


def _as_column(y: Any) -> Any:
    """With no controls, a vector would be read as one value of each response."""
    if np.ndim(y) != 1:
        return y
    return y.to_frame() if hasattr(y, "to_frame") else np.reshape(y, (-1, 1))


def _calibrate_specimens(
    per: Mapping[Any, Any],
    simulator: Any,
    x: Any,
    y: Any,
    parse: Callable[[Any, Any], Specification],
    options: GPOptions,
    search: SearchOptions,
    progress: bool,
) -> PopulationFit:
    """Calibrate with a θ for each specimen. The simulator gets their column only if it asks for it by name."""
    specimens, numbers, table, rest = read_specimens(per, x)
    if find_names(EmulatorInputs(as_list(simulator)).controls, [specimens.column], "x"):
        specimens, rest = replace(specimens, is_control=True), table
    whole = parse(rest, _as_column(y) if rest is None else y)
    own, parts = own_parameters(per, whole.space), split_specification(whole, specimens, numbers)

    campaign = Campaign(simulator, whole) if isinstance(simulator, Expensive) else None
    if campaign is not None:  # each batch of runs serves another specimen
        turns = itertools.cycle([part for part in parts if has_enough(part)] or [whole])
        simulator = campaign.spend(lambda emulators: _solve_roughly(next(turns), options, search, emulators), progress)
    try:
        cohort = Cohort.build(specimens, parts, own, simulator, search)
    except ValueError as error:
        if not isinstance(error.__cause__, UnknownName) or specimens.is_control:
            raise
        specimens = replace(specimens, is_control=True)
        parts = split_specification(parse(table, y), specimens, numbers)
        cohort = Cohort.build(specimens, parts, own, simulator, search)

    shared = cohort.fullest.simulator
    with Bar("Fitting the specimens", 2, progress) as bar, bar.watching(shared), shared.sparingly():
        fitted = estimate_specimens(cohort, options)
        bar.next_step("Computing the intervals")
        findings, population = of_specimens.gather(fitted)
    if campaign is not None:
        findings.runs = campaign.counts()
        findings.warnings += campaign.doubts()
    return PopulationFit(findings, population, fitted, whole.placement)
