"""Cells of text that have more than one reading."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from torchppk.files.matrices import read_matrix
from torchppk.files.run_outputs import as_responses
from torchppk.files.study import Choices, arrange
from torchppk.files.tables import ReadOptions, read_table
from torchppk.files.writing import csv_text


@pytest.fixture
def file(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text, newline="")
        return str(tmp_path / name)

    return write


def times(file, cells, layout=None):
    text = "t;y\n" + "".join(f"{cell};1\n" for cell in cells)
    return read_table(file(text), reading=ReadOptions(date_format=layout)).values("t")


@pytest.mark.parametrize("gap", "-/.")
def test_two_digit_years_that_may_come_first(file, gap):
    cells = [cell.replace("-", gap) for cell in ("24-01-13", "24-01-14", "24-02-01")]
    with pytest.raises(ValueError, match="year comes first or last.*--date-format"):
        times(file, cells)
    assert str(times(file, cells, gap.join(["%y", "%m", "%d"]))[2].date()) == "2024-02-01"
    backwards = [gap.join(reversed(cell.split(gap))) for cell in cells]
    assert str(times(file, backwards)[2].date()) == "2024-02-01"


def test_a_comma_before_a_fraction_of_a_second(file):
    assert times(file, ["10:00:00,25", "10:00:01,5"]).diff()[1].total_seconds() == 1.25
    assert times(file, ["2024-01-02 10:00:00,25", "2024-01-02 10:00:01,5"]).diff()[1].total_seconds() == 1.25


def test_what_is_written_is_read_back_and_is_no_formula(file):
    labels = ["-cold", "+warm", "=1+1", "'=quoted", "a\r=b", "it's"]
    text = csv_text({"@level": labels, "y": range(6)})
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert len(rows) == 7 and not any(row[0].startswith(tuple("=+-@")) for row in rows)
    assert read_table(file(text)).values("@level").tolist() == [label.replace("\r", "\n") for label in labels]


def test_levels_that_look_like_numbers_with_a_unit(file):
    levels = ["-20C", "5C"] * 4
    runs = read_table(file(csv_text({"temp": levels, "k": np.linspace(0.1, 1, 8), "y": range(8)}), "runs.csv"))
    measured = read_table(file(pd.DataFrame({"temp": levels, "y": range(8)}).to_csv(index=False)))
    study = arrange(measured, runs, Choices(["y"]))
    assert study.x["temp"].tolist() == study.runs["temp"].tolist() == levels


def test_a_failed_formula_in_the_first_cell_is_a_gap(file):
    values = read_matrix(file("#DIV/0!,2,3\n4,5,6\n7,8,9\n")).values
    assert values.shape == (3, 3) and np.isnan(values[0, 0]) and values[0, 1] == 2


@pytest.mark.parametrize("runs", [3, 4])
def test_a_row_of_dashes_is_units_unless_a_run_is_missing(file, runs):
    design = read_table(file("k\n-\n" + "0.5\n" * runs, "design.csv"))
    values = as_responses(read_matrix(file("a,b\n-,-\n1,2\n3,4\n5,6\n")), design, ["a", "b"], None).values
    assert len(design.lines) == len(values) == runs
    assert values[-3:].tolist() == [[1, 2], [3, 4], [5, 6]] and np.isnan(values[:-3]).all()


def test_a_response_that_has_another_name_in_the_runs(file):
    measured, runs = read_table(file("t,y\n1,2\n2,3\n")), read_table(file("t,k,out\n1,2,3\n2,3,4\n", "runs.csv"))
    with pytest.raises(ValueError, match="no column 'y'.*--run-columns"):
        arrange(measured, runs, Choices(["y"]))
