"""Runs that give a curve or several numbers, from files or from a budget."""

import io
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from torchppk.cli.arguments import parse
from torchppk.cli.inputs import read_study

from ..helpers import close

GRID = np.linspace(0, 3, 13)
TIME = np.linspace(0.1, 2.9, 15)
NOISE = 0.01 * np.random.default_rng(0).standard_normal(15)
THETAS = qmc.scale(qmc.Halton(2, rng=0).random(30), [3, 0.3], [7, 1.2])


def decay(time, a, k):
    return np.multiply.outer(a, np.ones_like(time)) * np.exp(-np.multiply.outer(k, time))


def estimate(result):
    return [result["theta"][name] for name in "ak"]


@pytest.fixture(autouse=True)
def tables(here):
    pd.DataFrame({"t": TIME, "level": decay(TIME, 5, 0.7) + NOISE}).to_csv("field.csv", index=False)
    np.save("design.npy", THETAS)


def test_curves_keep_to_their_runs_when_some_are_left_out(result_of):
    design = pd.DataFrame({"a": THETAS[:, 0], "k": THETAS[:, 1], "mesh": ["coarse"] * 3 + ["fine"] * 27})
    design.loc[7, "a"] = np.nan
    design.to_csv("design.csv", index=False)
    curves = decay(GRID, *THETAS.T)
    curves[:3], curves[11] = 0, np.nan
    np.savez("study.npz", level=curves.T / 1000, t=GRID)
    files = "field.csv --runs design.csv --outputs study.npz --along T=study.npz:t --outputs-factor 1000"
    result = result_of(files + " --response level --where mesh=fine")
    close(estimate(result), [5, 0.7], rtol=0.01)
    assert result["emulator_runs"] == 25


def test_responses_on_grids_of_their_own(passed):
    pd.read_csv("field.csv").assign(lost=NOISE).to_csv("field.csv", index=False)
    finer = np.linspace(0, 3, 21)
    level, lost = decay(GRID, *THETAS.T), THETAS[:, :1] - decay(finer, *THETAS.T)
    np.savez("grids.npz", first=GRID, second=finer)
    np.savez("outputs.npz", level=level, lost=lost)
    words = "field.csv --runs design.npy --run-columns a,k --response lost --response level"
    files = " --outputs outputs.npz --outputs outputs.npz --along t=grids.npz:second --along t=grids.npz:first"
    for emulator, grid, curves in zip(passed(words + files)["simulator"], (finer, GRID), (lost, level), strict=True):
        close(emulator(grid[:, None], THETAS[3]), curves[3], atol=0.01)


def test_no_controls_and_no_names(cli, result_of):
    np.savetxt("seen.txt", decay(GRID[:4], 5, 0.7) + NOISE[:4])
    np.savetxt("outputs.txt", decay(GRID[:4], *THETAS.T))
    words = "seen.txt --runs design.npy --outputs outputs.txt --noise 0.01 --save fit.ppk"
    assert "--run-columns" in cli("calibrate", *words.split())[2]
    close(estimate(result_of(words + " --run-columns a,k")), [5, 0.7], rtol=0.03)
    predicted = pd.read_csv(io.StringIO(cli("predict", "fit.ppk")[1]))
    close(predicted["y1_simulator"].tolist(), [5], rtol=0.01)


def test_al_5083_is_read_from_its_own_files(data):
    folder, shots = data / "al5083", (104, 105, 106)
    fields, outputs = ([folder / f"features_cdf{kind}{shot}S.csv" for shot in shots] for kind in ("_obs", ""))
    words = ["calibrate", *fields, "--runs", folder / "Al.trial5.design.txt", "--outputs-factor", "1e4"]
    words += ["--columns", ",,,V4,,V6,,V8,,V10", *(f"--outputs={path}" for path in outputs)]
    study, (results,) = read_study(parse([str(word) for word in words]), [])
    seen, made = (np.hstack([pd.read_csv(path).iloc[:, 3::2] for path in paths]) for paths in (fields, outputs))
    np.testing.assert_allclose(study.y, seen, rtol=1e-12)
    np.testing.assert_allclose(results.values, 1e4 * made, rtol=1e-12)
    assert list(study.y) == list(results.values) and list(study.y)[3:5] == ["V10_1", "V4_2"]
    assert study.x.columns.empty and study.runs.shape == (1000, 11)


def test_a_program_with_a_deck_that_writes_a_curve(passed, here):
    pd.read_csv("field.csv").assign(metal="tin", remark="fine").to_csv("field.csv", index=False)
    (here / "deck.json").write_text('{"k": {k}, "metal": "{metal}"}')
    words = "field.csv --response level --bounds k=0.3:1.2 --budget 12 --journal runs.jsonl --program solver"
    seen = passed(words + " --input deck.json --output curve.csv --along t")
    program = seen["simulator"].simulator
    assert [Path(path).name for path in (*program.inputs, program.output)] == ["deck.json", "curve.csv"]
    assert seen["simulator"].along == ["t"] and list(seen["x"]) == ["t", "metal"]


def test_the_function_reaches_the_workers_of_a_scheduler_that_is_already_there(passed, here):
    distributed = pytest.importorskip("distributed")
    (here / "model.py").write_text("import os\ndef simulate(x, theta):\n    return os.getpid()\n")

    def run_once(expensive):
        return expensive.executor.submit(partial(expensive.simulator, None), None).result(60)

    words = "field.csv --simulator model.py:simulate --response level --bounds k=0.3:1.2 --budget 8 --journal runs"
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "local_directory": here}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=3, **local) as cluster:
        seen = passed(words, "--scheduler", cluster.scheduler_address, meanwhile=run_once)
        assert seen["meanwhile"] == cluster.workers[0].pid and seen["simulator"].batch == 3


def files_for_runs(numbers, column=None):
    """Write the design, and a file on its own steps for each run whose number is not None."""
    pd.DataFrame({**({"run": column} if column else {}), "a": THETAS[:, 0], "k": THETAS[:, 1]}).to_csv(
        "design.csv", index=False
    )
    Path("out").mkdir()
    Path("out/notes.txt").write_text("Made on Friday.")
    for row, (number, theta) in enumerate(zip(numbers, THETAS, strict=True)):
        steps = np.linspace(0, 3, 40 + row)
        if number is not None:
            pd.DataFrame({"t": steps, "level": decay(steps, *theta)}).to_csv(f"out/v2_run{number}.csv", index=False)


def read_files(source="out"):
    words = f"calibrate field.csv --response level --runs design.csv --outputs {source} --along t"
    return read_study(parse(words.split()), [])


@pytest.mark.parametrize(
    ("numbers", "column", "source"),
    [
        (list(range(30)), None, "out"),
        (list(range(1, 31)), None, "out/*run*.csv"),
        (list(range(200, 50, -5)), list(range(200, 50, -5)), "out"),
    ],
)
def test_files_are_paired_with_runs_by_their_numbers(numbers, column, source):
    files_for_runs([*numbers[:9], None, *numbers[10:]], column)
    Path(f"out/v2_run{numbers[4]}.csv").write_text("")
    study, (result,) = read_files(source)
    expected = decay(result.grid["t"], *THETAS.T)
    expected[[4, 9]] = np.nan
    np.testing.assert_allclose(result.values, expected, atol=1e-3)
    assert study.parameters == ["a", "k"] and "2 run(s) have no file" in study.notes[-1]


def test_files_that_could_be_paired_in_two_ways_are_refused():
    files_for_runs([None, *range(1, 30)])
    with pytest.raises(ValueError, match="Give that table a column 'run'"):
        read_files()
    Path("out/log3.txt").write_text("1")
    with pytest.raises(ValueError, match="several kinds"):
        read_files()
