"""The worked case in docs/cases/input-deck.md."""

import matplotlib
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

from ..helpers import ROOT, close, covers, tensor
from ..test_docs import examples


def best_parameters(block):
    """θ* from the noise-free block and the solver's steps in closed form, on an even grid."""
    t, powers = np.arange(25, 3000, 50), np.arange(20.5, 70)
    reality = np.array([odeint(block, 0, [0, *t], (power,))[1:, 0] for power in powers])

    def misfit(theta):
        capacity, loss = theta
        return (reality - powers[:, None] / loss * (1 - (1 - loss / capacity) ** t)).ravel()

    return least_squares(misfit, [400, 0.5], x_scale=[400, 0.5]).x


def test_the_case_finds_the_best_parameters(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in examples(ROOT / "docs/cases/input-deck.md"):
        exec(code, names)
    names["plt"].close(names["figure"])
    fit, best = names["fit"], best_parameters(names["block"])
    close(fit.theta, best, rtol=0.02)
    assert covers(fit.interval(), tensor(best)) and fit.runs == {"finished": 30, "failed": 0, "resumed": 0}
    assert (tmp_path / "input-deck.png").exists() and not (tmp_path / "block.jsonl.runs").exists()
