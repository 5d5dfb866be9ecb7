"""Journals of version 2, on a sample with a curve, a control with labels and a failed run."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import torchppk
from torchppk import Expensive, Program

from ..helpers import FILES, close, said

SAMPLE = FILES / "version2-journal.jsonl"
SOLVER = """
import math, sys
start, rate = {"copper": 2, "steel": 3}[sys.argv[1]], float(sys.argv[2])
if rate == 1:
    sys.exit("no convergence")
print("t,heat")
for i in range(9):
    print(i / 4, round(start * math.exp(-rate * i / 4), 6), sep=",")
"""
X = pd.DataFrame({"t": np.tile(np.linspace(0, 2, 8), 2), "metal": np.repeat(["steel", "copper"], 8)})
Y = (np.repeat([3, 2], 8) * np.exp(-0.7 * X.t) + 0.003 * np.random.default_rng(0).normal(size=16)).rename("heat")


def calibrated(journal, x=X, y=Y, along="t"):
    (journal.parent / "solver.py").write_text(SOLVER)
    program = Program([sys.executable, "-S", "solver.py", "{metal}", "{rate}"], cwd=journal.parent)
    return torchppk.calibrate(Expensive(program, 12, journal, initial=12, along=along), x, y, {"rate": (0.4, 1)})


def test_a_version_2_journal_resumes_and_points_to_a_failed_runs_files(tmp_path):
    journal = tmp_path / "journal"
    lines = SAMPLE.read_text().splitlines(keepends=True)
    journal.write_text("".join(line for line in lines if '"error"' not in line))
    fit = calibrated(journal)
    close(fit.theta, [0.7], atol=0.005)
    assert fit.runs == {"finished": 11, "failed": 1, "resumed": 11} and said(fit, "no convergence")
    last = json.loads(journal.read_text().splitlines()[-1])
    assert last.keys() == next(json.loads(line) for line in lines if '"error"' in line).keys()
    (folder,) = (tmp_path / "journal.runs").iterdir()
    assert last["folder"] == str(folder) and last["stderr"] == str(folder / "stderr.txt")
    assert (folder / "stderr.txt").read_text().strip() == "no convergence"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X.replace("steel", "brass")}, "stand for.*copper = 0, steel = 1"),
        ({"x": X.assign(t=2 * X.t)}, "covers t from 0 to 2"),
        ({"along": None}, "holds runs of.*along"),
    ],
)
def test_a_journal_that_would_be_misread_is_refused(change, message, tmp_path):
    shutil.copy(SAMPLE, tmp_path / "journal")
    with pytest.raises(ValueError, match=message):
        calibrated(tmp_path / "journal", **change)
    assert (tmp_path / "journal").read_bytes() == SAMPLE.read_bytes()


def test_responses_in_another_order_are_refused(tmp_path):
    head = {"format": "torchppk-runs", "version": 2, "inputs": ["t", "k"], "outputs": 2, "responses": ["a", "b"]}
    (tmp_path / "journal").write_text(json.dumps(head))
    with pytest.raises(ValueError, match="same order"):
        torchppk.calibrate(Expensive(max, 8, tmp_path / "journal"), X.t, pd.DataFrame({"b": Y, "a": Y}), {"k": (0, 1)})
