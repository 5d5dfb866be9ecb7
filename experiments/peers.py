"""The spot-weld case in surmise 1.0 (``pip install surmise``), for the benchmark."""

from __future__ import annotations

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import surmise
from scipy import stats

from .spot_weld import BOUNDS, CONTROLS


def surmise_spot_weld(field: pd.DataFrame, runs: pd.DataFrame, seed: int) -> np.ndarray:
    """Posterior draws of the tuning parameter, by its default emulator and calibrator with 3,000 steps.

    surmise wants every θ run at every x, but these runs are scattered. So its Gaussian process takes the
    controls as further parameters, and the calibrator sees that process's mean.
    """
    rng, (low, high) = np.random.default_rng(seed), BOUNDS["tuning"]
    surmise.set_RNG(rng)
    welds = field.groupby(CONTROLS)["diameter"].agg(["mean", "var", "size"]).reset_index()
    x, one, uniform = welds[CONTROLS].to_numpy(), np.zeros((1, 1)), stats.uniform(low, high - low)
    with warnings.catch_warnings():
        process = surmise.emulator(one, runs[[*CONTROLS, "tuning"]].to_numpy(), runs["diameter"].to_numpy()[None])

        def mean(settings: np.ndarray, thetas: np.ndarray) -> np.ndarray:
            inputs = np.hstack([np.repeat(settings, len(thetas), 0), np.tile(thetas, (len(settings), 1))])
            return process.predict(one, inputs).mean().reshape(len(settings), -1)

        prior = SimpleNamespace(lpdf=uniform.logpdf, rnd=lambda n: uniform.rvs((n, 1), random_state=rng))
        sampler = {
            "sampler": "Metropolis_Hastings",
            "nSamples": 2000,
            "nBurnSamples": 1000,
            "theta0": None,
            "stepType": "Normal",
            "stepParam": None,
            "verbose": False,
        }
        variances = (welds["var"] / welds["size"]).to_numpy()
        emulator = surmise.emulator(passthroughfunc=mean)
        return surmise.calibrator(x, welds["mean"].to_numpy(), variances, prior, sampler, emulator).theta.rnd(2000)
