"""A matrix of outputs comes back with a row for each run, however it was written."""

import numpy as np
import pandas as pd
import pytest

from torchppk.files.matrices import read_grid, read_matrix
from torchppk.files.run_outputs import as_curves, as_responses
from torchppk.files.tables import read_table

RATES = np.array([0.3, 0.1, 0.5, 0.2, 0.4])
GRID = np.array([0.5, 1.0, 2.0, 4.0])
CURVES = np.exp(-np.outer(RATES, GRID)).round(6)
FRAME = pd.DataFrame(CURVES)
NAMED = pd.DataFrame(CURVES, columns=list("abcd"))
RUNS = [f"r{i}" for i in range(5)]


@pytest.fixture
def design(tmp_path):
    pd.DataFrame({"run": [11, 12, 13, 14, 15], "job": RUNS, "k": RATES}).to_csv(tmp_path / "design.csv", index=False)
    return read_table(str(tmp_path / "design.csv"))


@pytest.fixture
def matrix(tmp_path):
    def of(content, *wanted):
        if isinstance(content, str):
            (tmp_path / "outputs.npy").write_text(content)
        else:
            np.save(tmp_path / "outputs.npy", content)
        return read_matrix(str(tmp_path / "outputs.npy"), wanted)

    return of


def bare(values, **options):
    return pd.DataFrame(values).to_csv(header=False, index=False, **options)


WITH_THE_GRID = {
    "in the first row": bare(np.vstack([GRID, CURVES]), sep=" "),
    "in the first column": bare(np.vstack([GRID, CURVES]).T),
    "in a named column": pd.DataFrame(CURVES.T, pd.Index(GRID, name="T"), RUNS).to_csv(),
    "as the header": FRAME.set_axis(GRID, axis=1).to_csv(),
    "as the header, with labelled runs": pd.DataFrame(CURVES, pd.Index(RUNS, name="job"), GRID)[::-1].to_csv(),
}
WITHOUT = {
    "rows": CURVES,
    "columns": CURVES.T,
    "a spare axis": CURVES[:, None],
    "a comment": "# what the runs gave\n" + bare(CURVES.T, sep=" "),
    "decimal commas": bare(CURVES, sep=";", decimal=","),
    "pandas": FRAME.to_csv(),
    "pandas, transposed": FRAME.T.to_csv(),
    "pandas with no index": FRAME.to_csv(index=False),
    "pandas with no header": FRAME.to_csv(header=False),
    "R": NAMED.set_axis(list("12345")).to_csv(sep=" ", index_label=False, quoting=2),
    "shuffled, with run numbers": NAMED.assign(run=[11, 12, 13, 14, 15]).iloc[[3, 0, 4, 2, 1]].to_csv(index=False),
    "a column of remarks": NAMED.assign(remark=["", "slow", "", "", "checked"]).to_csv(index=False),
    "with the parameter again": NAMED.assign(k=RATES).to_csv(index=False),
    "shuffled, with labels": pd.DataFrame(CURVES.T, columns=RUNS).iloc[:, ::-1].to_csv(index=False),
}


@pytest.mark.parametrize("form", WITHOUT | WITH_THE_GRID)
def test_curves_in_any_form(form, design, matrix):
    outputs = as_curves(matrix((WITHOUT | WITH_THE_GRID)[form], "t"), design, {"t": GRID}, None)
    assert outputs.values.tolist() == CURVES.tolist()


@pytest.mark.parametrize("form", WITH_THE_GRID)
def test_a_grid_that_stands_in_the_outputs(form, design, matrix):
    outputs = as_curves(matrix(WITH_THE_GRID[form], "t"), design, {"t": None}, None)
    assert outputs.values.tolist() == CURVES.tolist() and outputs.grid["t"].tolist() == GRID.tolist()


def test_the_names_that_r_gives_to_any_matrix_tie_nothing_together(design, matrix):
    design.rename({"k": "V1"})
    written = FRAME.set_axis(["V1", "V2", "V3", "V4"], axis=1).to_csv(index=False)
    assert (as_curves(matrix(written), design, {"t": GRID}, None).values == CURVES).all()


def test_a_square_matrix_must_be_settled(design, matrix):
    grid = {"t": np.linspace(1, 2, 5)}
    square = np.outer(RATES, grid["t"])
    with pytest.raises(ValueError, match="--runs-in"):
        as_curves(matrix(square), design, grid, None)
    assert (as_curves(matrix(square), design, grid, "rows").values == square).all()
    assert (as_curves(matrix(square.T), design, grid, "columns").values == square).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CURVES[1:], "there are 5 runs"),
        (np.vstack([CURVES, CURVES[:1]]), "6 × 4"),
        (np.c_[RATES, CURVES], "5 × 5"),
        (FRAME.set_axis(2 * GRID, axis=1).to_csv(), "not the grid"),
        (NAMED.assign(k=2 * RATES).to_csv(index=False), "disagree on k"),
        (FRAME.set_axis(["t1", "t10", "t2", "t3"], axis=1).to_csv(), "out of order"),
        (bare(np.roll(CURVES, 2, 1)).replace(str(CURVES[0, 2]), "oops", 1), "row 1, 'oops'"),
        (NAMED.iloc[[1, 0, 2, 3, 4]].to_csv(), "out of order"),
        (bare(CURVES, sep=" ").replace(f" {CURVES[2, 1]}", ""), "row 3 has 3 cells"),
        (bare(CURVES).replace(str(CURVES[2, 1]), "oops"), "'oops' is not a number"),
    ],
)
def test_what_does_not_fit_is_refused(content, message, design, matrix):
    with pytest.raises(ValueError, match=message):
        as_curves(matrix(content), design, {"t": GRID}, None)


@pytest.mark.parametrize("failed", [0, 2, 4])
@pytest.mark.parametrize("gap", ["", "NA", "nan"])
def test_a_failed_run_keeps_its_place(failed, gap, design, matrix):
    curves = CURVES.copy()
    curves[failed] = np.nan
    for written in (curves, curves.T):
        outputs = as_curves(matrix(bare(written, na_rep=gap)), design, {"t": GRID}, None)
        np.testing.assert_array_equal(outputs.values, curves)


def test_a_field_as_an_array_with_an_axis_for_each_control(design, matrix):
    u, v = np.array([1.0, 2, 3]), np.array([10.0, 20])
    field = RATES[:, None, None] * u[:, None] + v
    for array in (field, np.moveaxis(field, 0, -1)):
        outputs = as_curves(matrix(array), design, {"u": u, "v": v}, None)
        assert (outputs.values == RATES[:, None] * outputs.grid["u"] + outputs.grid["v"]).all()
    with pytest.raises(ValueError, match="every point"):
        as_curves(matrix(field.reshape(5, -1)), design, {"u": u, "v": v}, None)


def test_responses_go_by_name_or_else_in_order(design, matrix):
    for content in (NAMED.to_csv(index=False), NAMED.T.to_csv(header=False)):
        assert (as_responses(matrix(content), design, ["C", "a"], None).values == CURVES[:, [2, 0]]).all()
    unnamed = as_responses(matrix(CURVES.T), design, list("wxyz"), None)
    assert (unnamed.values == CURVES).all() and "w, x, y, z, in that order" in unnamed.notes[0]
    with pytest.raises(ValueError, match="no column 'e'"):
        as_responses(matrix(NAMED.to_csv(index=False)), design, ["a", "e"], None)
    with pytest.raises(ValueError, match="3 names for 4 columns"):
        matrix("b,a,c\n" + bare(CURVES), "a", "b")


@pytest.mark.parametrize("content", ["1 5\n2 6\n4 7\n", "1 2 4\n5 6 7\n", "note,V,u\n0,5,1\n0,6,2\n0,7,4\n"])
def test_the_points_of_a_field(content, tmp_path):
    (tmp_path / "grid.txt").write_text(content)
    grid = read_grid(["u", "v"], str(tmp_path / "grid.txt"))
    assert {name: values.tolist() for name, values in grid.items()} == {"u": [1, 2, 4], "v": [5, 6, 7]}


def test_outputs_that_are_only_run_numbers_are_refused(design, matrix):
    with pytest.raises(ValueError, match="does not hold the grid"):
        as_curves(matrix("run\n11\n12\n13\n14\n15\n"), design, {"t": None}, None)
