import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from torchppk.cli.demo import best_drag

from ..helpers import close, decay_data

MODEL = "import numpy as np\nprint('loading')\ndef simulate(x, theta):\n    return 5 * np.exp(-theta[0] * x[:, 0])\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    x, y = decay_data()
    pd.DataFrame({"run": range(30), "time": x[:, 0], "level": y, "sd": 0.02}).to_csv(
        tmp_path / "field.csv", index=False
    )
    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    return tmp_path


FUNCTION = [
    "calibrate",
    "field.csv",
    "--simulator",
    "model.py:simulate",
    "--response",
    "level",
    "--bounds",
    "rate=0.1:3",
    "--noise",
    "sd",
]


def test_the_demo_finds_its_own_truth_and_its_templates_work(cli, folder):
    status, out, _ = cli("demo", "--write", "templates", "--json")
    result = json.loads(out)
    assert status == 0 and "Synthetic" in result["notes"][0] and result["warnings"] == []
    assert result["interval"]["drag"][0] < best_drag() < result["interval"]["drag"][1]
    _, out, err = cli("calibrate", "templates/field.csv", "--runs", "templates/runs.csv", "--response", "Speed")
    assert f"{result['theta']['drag']:.4g}" in out and "time: control" in err and "drag: parameter" in err
    status, _, err = cli("demo", "--write", ".")
    assert status == 1 and "already exists" in err and "level" in (folder / "field.csv").read_text()


def test_the_spot_weld_case(cli, data, tmp_path):
    options = (
        "--response diameter --where thickness=2 --bounds tuning=0.8:8 --domain load=3.8:5.5 --domain current=23:30"
    )
    field, runs = data / "spotweld/spotweldfield.rda", data / "spotweld/spotweldmodel.csv"
    status, out, _ = cli("calibrate", field, "--runs", runs, *options.split(), "--json", "--out", tmp_path)
    result = json.loads(out)
    assert status == 0 and result == json.loads((tmp_path / "result.json").read_text())
    close([result["theta"]["tuning"], result["rivals"][0]["theta"]["tuning"]], [4.5, 2.75], atol=0.05)
    assert (
        len(pd.read_csv(tmp_path / "predictions.csv")) == 6
        and "rival minimum" in (tmp_path / "report.html").read_text()
    )


def test_the_spot_weld_case_with_no_options(cli, data):
    field, runs = (data / f"spotweld/spotweld{name}.csv" for name in ("field", "model"))
    result = json.loads(cli("calibrate", field, "--runs", runs, "--response", "diameter", "--json")[1])
    assert result["measurements"] == 120 and result["domain"]["thickness"] == "{1, 2}"


def test_a_function_then_predict(cli, folder):
    status, out, err = cli(*FUNCTION, "--json", "--save", "fit.ppk", "--compare")
    result = json.loads(out)
    assert status == 0 and "run: ignored" in err and "loading" in err and len(result["comparison"]) == 6
    close(result["theta"]["rate"], 0.7, rtol=0.01)
    (folder / "new.csv").write_text("note;TIME\na;0,5\nb;\nc;9\n")
    status, out, err = cli("predict", "fit.ppk", "new.csv", "--simulator", "model.py:simulate")
    close(pd.read_csv(io.StringIO(out))["level_mean"][0], 5 * np.exp(-0.35), rtol=0.01)
    assert status == 0 and "Left out 1 of 3" in err and "extrapolates" in err
    assert "--simulator" in cli("predict", "fit.ppk", "new.csv")[2]


def test_design_fill_in_and_calibrate(cli, folder):
    design = [
        "design",
        "--domain",
        "time=0:3",
        "--bounds",
        "rate=0.05:5:log",
        "--response",
        "level",
        "--budget",
        40,
        "--out",
        "runs.csv",
    ]
    assert cli(*design)[0] == 0
    runs = pd.read_csv("runs.csv")
    close(np.diff(np.log(np.sort(runs["rate"]))), [np.log(100) / 39] * 39, rtol=1e-6)
    runs.loc[2:, "level"] = 5 * np.exp(-runs["rate"] * runs["time"])
    runs.to_csv("runs.csv", index=False)
    assert "already exists" in cli(*design)[2]
    _, out, err = cli(
        "calibrate", "field.csv", "--runs", "runs.csv", "--response", "level", "--bounds", "rate=0.1:4:log", "--json"
    )
    close(json.loads(out)["theta"]["rate"], 0.7, rtol=0.02)
    assert "Left out 2 of 40 rows" in err


def test_a_program_with_a_budget(cli, folder):
    (folder / "solver.py").write_text("import math, sys\nprint(5 * math.exp(-float(sys.argv[1]) * float(sys.argv[2])))")
    program = [
        "--program",
        f"'{sys.executable}' -S solver.py {{time}} {{rate}}",
        "--budget",
        18,
        "--journal",
        "runs.jsonl",
        "--workers",
        4,
    ]
    result = json.loads(cli(*FUNCTION[:2], *FUNCTION[4:], *program, "--json")[1])
    assert 0.5 < result["interval"]["rate"][0] < 0.7 < result["interval"]["rate"][1] < 0.9
    assert result["runs"]["finished"] == 18


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--response", "levle"], "Did you mean 'level'"),
        (["--bounds", "gain=3:1"], "reversed"),
        (["--bounds", "rate=0:1"], "twice"),
        (["--domain", "tme=0:1"], "Did you mean 'time'"),
        (["--where", "time=99"], "No row of field.csv has time = 99"),
        (["--simulator", "model.py:simulat"], "Did you mean 'simulate'"),
        (["--simulator", "absent.py:f"], "no file absent.py"),
        (["--device", "abacus"], "device 'abacus'"),
        (["--save", "field.csv"], "is an input"),
        (["--out", "field.csv"], "Cannot make the folder"),
        (["--budget", "20"], "go together"),
    ],
)
def test_bad_input_gets_one_message(cli, folder, more, message):
    status, out, err = cli(*FUNCTION, *more)
    assert status != 0 and out == "" and message in err.splitlines()[-1] and err.count("error:") == 1


@pytest.mark.parametrize("arguments", [["--help"], ["calibrate", "--help"], ["calibrate"], ["nonsense"]])
def test_help_and_usage_errors_do_not_import_torch(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchppk", *arguments], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == (0 if "--help" in arguments else 2)
    assert "argparse" in imported and not imported & {"torch", "numpy"}


QUIET = """
import runpy, warnings
before = list(warnings.filters)
try:
    runpy.run_module("torchppk", run_name="__main__")
finally:
    assert warnings.filters == before
"""


def test_it_is_quiet_and_leaves_the_warning_filters_alone():
    """In a new process, since the warning comes with the first import."""
    command = [sys.executable, "-W", "always", "-c", QUIET, "design", "--bounds", "k=0:1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.startswith("k\n")
