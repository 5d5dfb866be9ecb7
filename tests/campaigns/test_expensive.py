import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import torchppk
from torchppk import Expensive, Program

from ..helpers import TRUTH, close, decay, decay_data, said

X, Y = decay_data()
BOUNDS = {"rate": (0.1, 2), "scale": 5}
ROOT = Path(__file__).resolve().parents[2]


def solver(x, theta, log=None, dies_at=None):
    if log:
        with open(log, "a") as file:
            file.write(f"{x[0, 0]} {theta[0]}\n")
        if dies_at == len(Path(log).read_text().splitlines()):
            os.kill(os.getpid(), signal.SIGKILL)
    return theta[1] * np.exp(-theta[0] * x[:, 0])


def calibrated(simulator, journal, budget=20, **options):
    fit = torchppk.calibrate(Expensive(simulator, budget, journal, **{"batch": 5, **options}), X, Y, BOUNDS)
    close(fit.theta, TRUTH, rtol=0.02)
    return fit


def finished(journal):
    return [entry["run"] for entry in map(json.loads, journal.read_text().splitlines()) if "y" in entry]


def test_later_runs_gather_near_the_answer(tmp_path):
    fit = calibrated(decay, tmp_path / "journal", budget=30)
    rates = np.array(finished(tmp_path / "journal"))[:, 1]
    assert fit.runs == {"finished": 30, "failed": 0, "resumed": 0}
    assert np.median(abs(rates[15:] - 0.7)) < 0.25 * np.median(abs(rates[:15] - 0.7))


def test_after_kill_9_no_finished_run_is_repeated(tmp_path):
    journal, log = tmp_path / "journal", tmp_path / "log"
    script = f"from {__name__} import *; calibrated(partial(solver, log=sys.argv[2], dies_at=13), sys.argv[1])"
    assert subprocess.run([sys.executable, "-c", script, journal, log], cwd=ROOT).returncode == -signal.SIGKILL
    assert len(finished(journal)) == 12
    with journal.open("a") as file:
        file.write('{"run": [1.0, 0.')  # a line torn by the crash
    assert calibrated(partial(solver, log=log), journal).runs["resumed"] == 12
    calls = log.read_text().splitlines()
    assert len(calls) == 21 and len(set(calls)) == 20 and calls[12] == calls[13]
    assert calibrated(partial(solver, log=log), journal).runs["resumed"] == 20
    assert log.read_text().splitlines() == calls


def test_failed_runs_are_recorded_left_out_and_counted(tmp_path):
    def fragile(x, theta):
        if theta[0] > 1.7:
            raise RuntimeError("no convergence")
        return solver(x, theta) * (np.nan if theta[0] < 0.15 else 1)

    fit = calibrated(fragile, tmp_path / "journal")
    failed = (tmp_path / "journal").read_text().count('"error"')
    assert fit.runs == {"finished": 20 - failed, "failed": failed, "resumed": 0} and failed >= 3
    assert said(fit, f"{failed} of 20 simulator runs failed") and len(fit.emulators[0].runs) == 20 - failed
    assert "no convergence" in (tmp_path / "journal").read_text()


def test_a_broken_simulator_does_not_burn_the_budget(tmp_path):
    with pytest.raises(ValueError, match="10 failed.*ZeroDivisionError"):
        calibrated(lambda x, theta: 1 / 0, tmp_path / "journal", budget=40)
    assert calibrated(solver, tmp_path / "journal", budget=20, initial=20).runs["failed"] == 0


def test_another_file_is_not_taken_for_the_journal(tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n")
    with pytest.raises(ValueError, match="no journal"):
        calibrated(solver, tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == "a,b\n"
    (tmp_path / "other").write_text('{"format": "torchppk-runs", "version": 1, "inputs": ["u"], "outputs": 1}\n')
    with pytest.raises(ValueError, match="holds runs of"):
        calibrated(solver, tmp_path / "other")


SCRIPT = "import math, sys; x, rate = map(float, sys.argv[1:3]); print('solving'); print(5 * math.exp(-rate * x))"


def test_an_external_program(tmp_path):
    program = Program([sys.executable, "-S", "-c", SCRIPT, "{x}", "{rate}", f"; touch {tmp_path}/shell"])
    calibrated(program, tmp_path / "journal", initial=15)
    assert not (tmp_path / "shell").exists()


@pytest.mark.parametrize(
    ("script", "error", "message"),
    [
        ("raise SystemExit('bad mesh')", RuntimeError, "status 1: bad mesh"),
        ("print('done')", ValueError, "numbers only"),
    ],
)
def test_a_program_that_fails_says_why(script, error, message):
    with pytest.raises(error, match=message):
        Program([sys.executable, "-S", "-c", script]).run({})


def test_the_time_limit_ends_a_program_and_its_children(tmp_path):
    child = f"import time; time.sleep(1); open({str(tmp_path / 'late')!r}, 'w')"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-S', '-c', {child!r}])"
    with pytest.raises(TimeoutError, match="time limit"):
        Program([sys.executable, "-S", "-c", parent], timeout=0.3).run({})
    time.sleep(1.2)
    assert not (tmp_path / "late").exists()


@pytest.mark.parametrize(
    ("arguments", "message"), [(["{x}", "{rat}"], "Did you mean 'rate'"), (["{x}"], "never told 'rate'")]
)
def test_placeholders_are_checked_before_any_run(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        calibrated(Program(["solver", *arguments]), tmp_path / "journal")
    assert not (tmp_path / "journal").exists()


def test_a_version_1_journal_still_resumes(tmp_path):
    journal = shutil.copy(ROOT / "tests/files/version1-journal.jsonl", tmp_path)
    assert calibrated(solver, journal).runs["resumed"] == 20


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.encode("utf-16"), "in UTF-8"),
        (lambda text: text.replace("]}", "],}", 1).encode(), "Line 2 of the journal"),
        (lambda text: text.replace('"y": [', '"y": [NaN], "was": [', 1).encode(), "Line 22 of the journal"),
    ],
)
def test_a_spoilt_journal_is_refused_instead_of_run_again(spoil, message, tmp_path):
    (tmp_path / "journal").write_bytes(spoil((ROOT / "tests/files/version1-journal.jsonl").read_text()))
    with pytest.raises(ValueError, match=message):
        calibrated(solver, tmp_path / "journal")


@pytest.mark.parametrize("bounds", [{"rate": (0, np.inf), "scale": 5}, None])
def test_bounds_must_be_finite(bounds, tmp_path):
    with pytest.raises(ValueError, match="needs finite ones, but 'rate'"):
        torchppk.calibrate(Expensive(solver, 8, tmp_path / "journal"), X, Y, bounds, theta0={"rate": 1})
    assert not (tmp_path / "journal").exists()
