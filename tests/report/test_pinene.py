"""The worked case in docs/cases/pinene.md."""

import re
import shutil

import matplotlib
import numpy as np
from scipy import linalg, optimize

from ..helpers import ROOT, close, covers, tensor
from ..test_docs import examples

PAGE = ROOT / "docs/cases/pinene.md"


def least_squares(table):
    """By the matrix exponential, in units of 1e-5."""

    def misfit(rates):
        a, b, c, d, e = 1e-5 * rates
        flows = [[-a - b, 0, 0, 0, 0], [a, 0, 0, 0, 0], [b, 0, -c - d, 0, e], [0, 0, c, 0, 0], [0, 0, d, 0, -e]]
        return (100 * linalg.expm(table[:, :1, None] * flows)[:, :, 0] - table[:, 1:]).ravel()

    return optimize.least_squares(misfit, np.full(5, 5.0)).x


def test_the_case_gives_what_its_page_says(data, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    shutil.copy(data / "pinene.csv", tmp_path)
    names = {}
    for code in examples(PAGE):
        exec(code, names)
    names["plt"].close(names["figure"])
    fit, best = names["fit"], least_squares(names["table"].to_numpy())
    stated = np.array(re.findall(r"\| k\d \| (\S+) \| (\S+) to (\S+) \| (\S+) \|", PAGE.read_text("utf-8")), float)
    close(stated[:, 0], 1e5 * fit.theta, rtol=0.05)
    close(stated[:, 1:3], 1e5 * fit.interval(), rtol=0.2)
    close(stated[:, 3], best, rtol=0.005)
    assert covers(1e5 * fit.interval(), tensor(best)) and (tmp_path / "pinene.png").exists()
    assert fit.predict([7800.0]).band("discrepancy")[0][0, 3] > 0
    assert fit.sensitivity(samples=128)["total_order"].idxmin() == "k5"
