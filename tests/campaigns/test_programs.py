"""Input files, run folders and tables."""

import sys
from pathlib import Path

import numpy as np
import pytest

from torchppk import Program
from torchppk.campaigns.program import ProgramRunner, read_output
from torchppk_emulators.shared.codings import Labels, Times

from .helpers import layout

PYTHON = [sys.executable, "-S"]


def outcome(program, tmp_path, run=(1.0, 0.25), **options):
    return ProgramRunner(program, layout(**options), ["k"], tmp_path / "runs")(run)


def test_a_deck_is_filled_in_and_a_failed_run_keeps_it(tmp_path):
    (tmp_path / "case/system").mkdir(parents=True)
    (tmp_path / "case/system/deck").write_bytes(b'{"a": {"k": {k}}, "t": {t}} {} {other} ${k} \xe9\r\n')
    (tmp_path / "case/mesh").write_bytes(b"\0{k}")
    program = Program([*PYTHON, "-c", "raise SystemExit('bad mesh')"], cwd=tmp_path, inputs=["case"], output="out")
    failure = outcome(program, tmp_path)
    folder = Path(failure.folder)
    assert (folder / "case/system/deck").read_bytes() == b'{"a": {"k": 0.25}, "t": 1} {} {other} ${k} \xe9\r\n'
    assert (folder / "case/mesh").read_bytes() == b"\0{k}"
    assert (folder / "stderr.txt").read_text().strip() == "bad mesh" and "bad mesh" in failure.reason


def test_relative_paths_start_from_cwd_and_a_good_run_leaves_nothing(tmp_path):
    (tmp_path / "solver.py").write_text("import shutil, sys; shutil.copy(sys.argv[1], sys.argv[2])")
    (tmp_path / "decks").mkdir()
    (tmp_path / "decks/deck").write_text("y\n{k}\n")
    (tmp_path / "out.csv").write_text("the user's own")
    arguments = [*PYTHON, "solver.py", "decks/deck", "out.csv"]
    program = Program(arguments, cwd=tmp_path, inputs="decks/deck", output="out.csv")
    assert outcome(program, tmp_path).values.tolist() == program.run({"k": 0.25}) == [0.25]
    assert list((tmp_path / "runs").iterdir()) == [] and (tmp_path / "out.csv").read_text() == "the user's own"


def test_an_old_result_among_the_inputs_is_not_taken_for_a_new_one(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/out").write_text("1")
    program = Program([*PYTHON, "-c", "", "{k}"], inputs=[tmp_path / "case"], output="case/out")
    assert "wrote no out" in outcome(program, tmp_path).reason


@pytest.mark.parametrize(
    ("coding", "text"), [(Labels(labels=["a", "b; {k}"]), "b; {k}"), (Times(origin="2021-03-01"), "2021-03-02")]
)
def test_a_program_is_told_labels_and_dates_as_text(coding, text, tmp_path):
    (tmp_path / "deck").write_text("{t}")
    script = "import sys; raise SystemExit(sys.argv[1] + '|' + open('deck').read())"
    program = Program([*PYTHON, "-c", script, "{t}", "{k}"], inputs=[tmp_path / "deck"])
    assert outcome(program, tmp_path, coding=coding).reason.endswith(f": {text}|{text}")


@pytest.mark.parametrize(
    ("rows", "reason"),
    [("0 5|1.5 4", "covers t from 0 to 1.5"), ("0 5|2 4|0 6|2 7", "several outputs"), ("0 5|2 nan", "NaN")],
)
def test_a_curve_that_cannot_be_used_has_failed(rows, reason, tmp_path):
    program = Program([*PYTHON, "-c", f"print('t y|{rows}'.replace('|', chr(10)))", "{k}"])
    failure = outcome(program, tmp_path, run=(0.25,), along=[0])
    assert reason in failure.reason and Path(failure.folder, "stdout.txt").exists()


def test_a_subclass_may_read_its_own_output(tmp_path):
    class Doubled(Program):
        def run(self, values):
            return [2 * number for number in super().run(values)]

    assert outcome(Doubled([*PYTHON, "-c", "print({k})"]), tmp_path).values.tolist() == [0.5]


def test_mistakes_are_caught_before_any_run(tmp_path):
    (tmp_path / "deck").write_text("{k} {time}")
    solver = ProgramRunner(Program(["solver"], inputs=[tmp_path / "deck"]), layout(), ["k"], tmp_path)
    assert "never told the control 't'" in solver.doubts()[0]
    (tmp_path / "deck").write_text("{K}")
    edited = Program(["solver"], inputs=[tmp_path / "deck"])
    assert edited._description != solver.description
    with pytest.raises(ValueError, match="never told 'k'.*input files"):
        outcome(edited, tmp_path)
    with pytest.raises(ValueError, match="cannot be told {t}"):
        outcome(Program(["solver", "{t}", "{k}"]), tmp_path, along=[0])
    with pytest.raises(FileNotFoundError, match="does not exist"):
        Program(["solver"], inputs=[tmp_path / "absent"])
    with pytest.raises(ValueError, match="own folder"):
        Program(["solver"], output="../out.csv")


def read(text, tmp_path, **options):
    (tmp_path / "out").write_text(text)
    return read_output(tmp_path / "out", layout(responses=["a", "b"], **options))


@pytest.mark.parametrize(
    "text",
    [
        "B,energy,T,A\n2,9,0,1\n4,9,2,3\n",
        "# t a b\n0 1 2\n2 3 4\n",
        "0 1.0D0 2\n2 3 4\n",
        "# written by the solver, version two\n0 1 2\n2 3 4\n",
        "t,k,first,second\n0,9,1,2\n2,9,3,4\n",
        "time,a,b\n0,1,2\n2,3,4\n",
    ],
)
def test_a_curve_is_read_by_name_or_else_by_position(text, tmp_path):
    output = read(text, tmp_path, along=[0])
    assert output.grid.tolist() == [[0], [2]] and output.values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "text", ["b,a\n2,1\n", "1 2\n", "1\n2\n", "value\n1\n2\n", "name,value\nb,2\nother,7\na,1\n", "b = 2\na = 1\n"]
)
def test_a_vector_is_a_row_or_a_column(text, tmp_path):
    np.testing.assert_array_equal(read(text, tmp_path).values, [1, 2])


@pytest.mark.parametrize(
    ("text", "along", "message"),
    [
        ("t,a,c\n0,1,2\n2,3,4\n", [0], "no column 'b'"),
        ("t,u,v,w\n0,1,2,3\n2,3,4,5\n", [0], "no column 'a'"),
        ("0,1,2,3\n2,3,4,5\n", [0], "no header"),
        ("t,a,b\n0,1,2\n2,3,4\n", [], "as along"),
        ("a,b,time\n1,2,0\n3,4,2\n", [0], "no column"),
    ],
)
def test_a_table_that_does_not_fit_is_never_guessed_at(text, along, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text, tmp_path, along=along)


def test_on_windows_a_batch_file_gets_no_text_that_its_shell_would_run(tmp_path, monkeypatch):
    monkeypatch.setattr("torchppk.campaigns.program._ON_WINDOWS", True)
    commands = []
    monkeypatch.setattr("torchppk.campaigns.program.run_command", lambda command, *_: commands.append(command))
    (tmp_path / "solve.BAT").touch(0o755)
    program = Program(["solve.BAT", "{metal}"], cwd=tmp_path)
    program._execute({"metal": "mild steel"}, tmp_path, lambda: True)
    for label in ("tin&lead", "%PATH%", 'a"b', "a,b"):
        with pytest.raises(ValueError, match="cannot be an argument of solve.BAT"):
            program.run({"metal": label})
    assert commands == [[str(tmp_path / "solve.BAT"), "mild steel"]]
