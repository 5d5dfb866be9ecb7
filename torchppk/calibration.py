"""Calibration in one call."""

from __future__ import annotations

import warnings
from typing import Any

import torch

from torchppk_emulators import CalibrationWarning

from .campaigns.campaign import Campaign
from .campaigns.expensive import Expensive
from .fit import Fit
from .gp.tuning import Tuning
from .inference.findings import gather
from .inference.solution import Solution, solve
from .inputs.quadrature import Quadrature
from .losses.methods import find_method
from .losses.model import build_model
from .losses.projected import read_penalty
from .losses.search import ITERATIONS
from .problem import pose
from .progress import Bar
from .simulators.derivatives import computing

__all__ = ["calibrate"]


def calibrate(
    simulator: Any,
    x: Any,
    y: Any,
    bounds: Any = None,
    domain: Any = None,
    *,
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
    max_iterations: int = ITERATIONS,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate θ*, the parameters at which the simulator is closest to reality over the domain.

    Args:
        simulator: ``simulator(x, theta)``, from (n, d) and (q,) to (n,) or (n, k), in torch or NumPy. Or a
            :class:`GPEmulator`, an :class:`Expensive`, or a list with a simulator for each response.
        x: The settings of the controls, (n, d): a tensor, an array or a data frame.
        y: The measurements, (n,). For k responses (n, k), with NaN where one was not measured.
        bounds: A dict or list with, for each parameter, ``(low, high)``, ``(low, high, "log")`` or a fixed
            number. With an emulator it defaults to the range of the runs.
        domain: A dict or list with, for each control, ``(low, high)``, a constant, or a set of levels. It
            defaults to the box around ``x``.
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
        noise: Known standard deviations of the measurements: one, one for each response, or one for each.
        scales: For each response, the misfit that counts as one unit. By default its standard deviation.
        solver: ``"exact"``, ``"low_rank"``, or ``"auto"`` to choose by size.
        max_iterations: For each local search.
        seed: The same seed gives the same result.
        device: By default that of the data.
        progress: Whether long work shows a bar on standard error.

    Example:
        >>> fit = calibrate(simulator, x, y, bounds={"rate": (0, 3)}, domain=[(0, 5)])
        >>> fit.theta, fit.interval(0.95), fit.predict(x_new).mean
    """
    find_method(method)
    tuning, settings = Tuning(kernel, lam, nu, folds, beta, solver, seed), read_penalty(eta, penalty)
    if method != "ppk" and (eta != 1 or penalty not in (None, "smoothed")):
        raise ValueError(f"eta and penalty belong to method 'ppk', but the method is {method!r}.")
    if not isinstance(max_iterations, int) or max_iterations < 0:
        raise ValueError(f"max_iterations must be a whole number that is not negative, not {max_iterations!r}.")
    options = {"quadrature": quadrature, "noise": noise, "scales": scales, "seed": seed, "device": device}

    def run(simulator: Any, domain: Any, method: str, bar: Bar) -> Solution:
        problem = pose(simulator, x, y, bounds, domain, **options)
        with bar.watching(problem.simulator):
            model = build_model(problem, tuning)
            bar.next_step("Minimising the loss")
            kind = find_method(method).loss
            return solve(model, kind, settings if method == "ppk" else {}, quadrature, max_iterations)

    with computing():
        campaign = None
        if isinstance(simulator, Expensive):
            campaign = Campaign(simulator, x, y, bounds, domain, **options)
            domain, quiet = campaign.domain, Bar("", 0, False)
            simulator = campaign.spend(lambda emulators: run(emulators, domain, "ls", quiet), progress)
        with Bar("Fitting the discrepancy", 3, progress) as bar:
            solution = run(simulator, domain, method, bar)
            bar.next_step("Checking the result")
            findings = gather(solution, method)
    if campaign is not None:
        findings.runs = campaign.counts()
        findings.warnings += campaign.doubts()
    for sentence in findings.warnings:
        warnings.warn(sentence, CalibrationWarning, stacklevel=2)
    return Fit(findings, solution, progress)
