"""Names go with the right columns, or the user is told which option settles it."""

import pandas as pd
import pytest

from torchppk.files.headers import ColumnNaming
from torchppk.files.tables import ReadOptions, read_table

ROWS = "0.5 2.25 7\n1.5 3.75 9\n2.5 -1 4\n"
EXPECTED = {"t": [0.5, 1.5, 2.5], "y": [2.25, 3.75, -1], "n": [7, 9, 4]}


@pytest.fixture
def read(tmp_path):
    def from_text(content, wanted=(), columns=None, **habits):
        (tmp_path / "table.txt").write_text(content)
        return read_table(str(tmp_path / "table.txt"), wanted, ColumnNaming(names=columns), ReadOptions(**habits))

    return from_text


def numbers(table):
    return {name: table.numbers(name).tolist() for name in table.columns}


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "header", ["# t y n", "#t,y,n", "# t, y, n", "% t  y  n", "// t y n", "! t\ty\tn", "## A trial, 3 May\n# t y n\n#"]
)
def test_a_header_in_a_comment(read, header, separator):
    assert numbers(read(f"{header}\n{ROWS.replace(' ', separator)}", ["t"])) == EXPECTED


@pytest.mark.parametrize("above", ["", "# drops of 2020\n", "Second trial\n", "a b c\n", "0 1 2\n", "# t y\n"])
def test_the_users_names_serve_whatever_stands_above_the_numbers(read, above):
    assert numbers(read(above + ROWS, ["y"], ["t", "y", "n"])) == EXPECTED


def test_a_first_row_with_text_or_a_gap_is_still_data(read):
    table = read("tin,red,,1\nlead,red,2,3\ntin,blue,4,5\n", ["y"], ["metal", "", "y", "t"])
    assert table.lines == [1, 2, 3] and list(table.columns) == ["metal", "y", "t"]


@pytest.mark.parametrize(
    ("header", "names"),
    [("time (s) y [m] n", ["time (s)", "y [m]", "n"]), ("wall time   y   n", ["wall time", "y", "n"])],
)
def test_names_with_spaces_between_spaces(read, header, names):
    assert numbers(read(f"{header}\n{ROWS}")) == dict(zip(names, EXPECTED.values(), strict=True))


def test_names_that_only_look_like_comments(read):
    assert list(read("% strain,y\n1,2\n3,4\n", ["y"]).columns) == ["% strain", "y"]
    assert numbers(read("#,t,y\n#1,5,2\n#2,3,4\n", ["y"], ["", "t", "y"])) == {"t": [5, 3], "y": [2, 4]}


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (ROWS, None),
        ("tin red 1\nlead red 2\ntin blue 3\n", None),
        ("t y\n" + ROWS, None),
        ("t,y\n" + ROWS.replace(" ", ","), None),
        ("t y\n10 2.5 7.5\n20 3.5 9.5\n40 1.5 4.5\n", None),
        ("# t y\n1 2.5 7\n2 3.5 9\n3 1.5 4\n", None),
        ("wall time y n\n" + ROWS, None),
        ("run,t,y,n\n" + ROWS.replace(" ", ","), None),
        ("# made by hand\n# a b c\n" + ROWS, None),
        (ROWS, ["t", "y"]),
        (ROWS, ["t", "y", "n", "sd"]),
        ("y t n\n" + ROWS, ["t", "y", "n"]),
    ],
)
def test_nothing_is_shifted(read, content, columns):
    with pytest.raises(ValueError, match="--columns"):
        read(content, ["y"], columns)


@pytest.mark.parametrize("labels", [["1", "2", "3"], ['"4"', '"9"', '"12"'], ["a", "b", "c"]])
def test_row_names_are_announced(read, labels):
    rows = [f"{label} {row}\n" for label, row in zip(labels, ROWS.splitlines(), strict=True)]
    table = read("t y n\n" + "".join(rows), ["y"])
    assert numbers(table) == EXPECTED and "--columns" in table.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "t,y,notes\n1,2\n3,4\n",
        "path,t,y\n//srv/a,1,2\n% left out\n%5,6,7\n!b,3,4\n",
        "t,y,note\n1,2,run 1;ok\n3,4,run 2;ok\n",
        "t,y\n1,2\n3,4\nMeasured by the day shift, 2024-01-01\n",
    ],
)
def test_text_beside_the_numbers_costs_no_row(read, content):
    assert read(content, ["y"]).numbers("y").tolist() == [2, 4]


def test_a_gap_between_spaces_moves_no_cell(read):
    table = read("t y n\n0.5 2.25 7\n1.5      9\n2.5 -1 4\n", ["y"])
    assert pd.isna(table.numbers("y")).tolist() == [False, True, False] and "Row 3" in table.notes[0]


def test_decimal_commas_with_no_header(read):
    table = read("1,5;tin;red;2,25\n2,5;lead;red;3,75\n", columns=["t", "", "", "y"])
    assert numbers(table) == {"t": [1.5, 2.5], "y": [2.25, 3.75]}


def test_an_accountants_negative_numbers_are_no_levels(read):
    with pytest.raises(ValueError, match="not a finite number"):
        read("t,y\n(0.5),1\n(1.5),2\n").values("t")


def test_the_decimal_mark_can_be_stated(read):
    content = "t;y\n1;1,250\n2;2,500\n"
    assert read(content, decimal=",").numbers("y").tolist() == [1.25, 2.5]
    assert read(content, decimal=".").numbers("y").tolist() == [1250, 2500]


@pytest.mark.parametrize(
    ("first", "second", "layout"),
    [
        ("2024-02-01", "2024-02-13 06:00", None),
        ("2024-02-01T01:00+01:00", "2024-02-13T06:00Z", None),
        ("01/02/2024", "13/02/2024 06:00", None),
        ("2/1/2024", "2/13/2024 6:00 AM", None),
        ("1.2.2024", "13.2.2024 06:00:00", None),
        ("1 Feb 2024", "13 Feb 2024 06:00", None),
        ("2024020100", "2024021306", "%Y%m%d%H"),
    ],
)
def test_dates(read, first, second, layout):
    dates = read(f"day,y\n{first},1\nNA,2\n{second},3\n", ["y"], date_format=layout).values("day")
    assert dates.tolist() == [pd.Timestamp(2024, 2, 1), pd.NaT, pd.Timestamp(2024, 2, 13, 6)]


def test_durations(read):
    assert read("t,y\n0:00:30,1\n25:00:00,2\n").values("t").dt.total_seconds().tolist() == [30, 90_000]
    assert read("t,y\n0:30,1\n1:15,2\n", date_format="%M:%S").values("t").dt.total_seconds().tolist() == [30, 75]


@pytest.mark.parametrize("cells", [("01/02/2024", "03/02/2024"), ("0:30", "1:15"), ("2024-02-01", "2024-02-31")])
def test_doubtful_dates_name_the_option(read, cells):
    with pytest.raises(ValueError, match="--date-format"):
        read("day,y\n{},1\n{},2\n".format(*cells)).values("day")
