import warnings

import pandas as pd
import pytest

from torchppk.files.study import Choices, arrange
from torchppk.files.tables import read_table
from torchppk.files.writing import csv_text

FIELD = pd.DataFrame({"load": [1.5, 2.25, 3.0, 4.125, 1200.5], "size": [0.5, 1.75, -2.0, 3.5, 1e-5]})
RUNS = FIELD.assign(gain=[0.3, 0.1, 0.5, 0.2, 0.4])


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def write_r(frame, path):
    rdata = pytest.importorskip("rdata")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = frame.set_axis(pd.Index(list(frame), dtype=object), axis=1).set_axis(range(1, len(frame) + 1))
        rdata.write_rds(path, frame) if path.suffix == ".rds" else rdata.write_rda(path, {"table": frame})


def write_workbook(frame, path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["these welds"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Results of 2024"


FORMS = {
    "clean.csv": text,
    "tabs.tsv": lambda f: text(f, sep="\t"),
    "aligned.txt": lambda f: f.to_string(index=False, float_format=str),
    "numpy.txt": lambda f: "# " + text(f, sep=" "),
    "r.txt": lambda f: text(f, sep=" ", index=True, index_label=False, quoting=2),
    "r.csv": lambda f: text(f, index=True, quoting=2),
    "bom.csv": lambda f: text(f, lineterminator="\r\n").encode("utf-8-sig"),
    "mac.csv": lambda f: text(f, lineterminator="\r").encode(),
    "wide.txt": lambda f: text(f, sep="\t").encode("utf-16"),
    "unmarked.txt": lambda f: text(f, sep="\t").encode("utf-16-le"),
    "latin.csv": lambda f: ("Schweißversuch, März\n" + text(f)).encode("cp1252"),
    "german.csv": lambda f: text(f, sep=";", decimal=","),
    "german.tsv": lambda f: text(f, sep="\t", decimal=","),
    "quoted.csv": lambda f: text(f, decimal=","),
    "stated.csv": lambda f: "sep=|\n" + text(f, sep="|"),
    "titled.csv": lambda f: "Trials, week 3,,\nrun by,the day shift\n\n" + text(f) + "\nEnd of report\n",
    "gappy.csv": lambda f: text(f).replace("\n", "\n\n,,\n"),
    "trailing.csv": lambda f: text(f).replace("\n", ",\n"),
    "shouting.csv": lambda f: text(f.rename(columns=lambda name: f" {name.upper()}  ")),
    "units.csv": lambda f: text(f).replace("\n", "\n" + ",".join(["mm"] * f.shape[1]) + "\n", 1),
    "joined.csv": lambda f: text(f[:2]) + text(f[2:]),
    "book.xlsx": write_workbook,
    "table.rda": write_r,
    "table.rds": write_r,
}


def write(form, frame, folder):
    folder.mkdir(exist_ok=True)
    path, make = folder / form, FORMS[form]
    if make in (write_r, write_workbook):
        make(frame, path)
    else:
        content = make(frame)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, tmp_path):
    table = read_table(write(form, RUNS, tmp_path), ["size"])
    assert {name: table.numbers(name).tolist() for name in RUNS} == RUNS.to_dict("list")
    assert len(table.columns) == 3


def study(tmp_path, field, runs, form="clean.csv", **choices):
    tables = (read_table(write(form, frame, tmp_path / name), ["size"]) for name, frame in (("f", field), ("r", runs)))
    return arrange(*tables, Choices(["size"], **choices))


@pytest.mark.parametrize("form", FORMS)
def test_the_spot_weld_tables_in_every_form(form, data, tmp_path):
    field, runs = (
        pd.read_csv(data / f"spotweld/spotweld{name}.csv").rename(columns={"diameter": "size"})
        for name in ("field", "model")
    )
    found = study(tmp_path, field, runs, form, where=[("thickness", "2")])
    assert (
        found.x.join(found.y).to_numpy().tolist()
        == field.query("thickness == 2")[["load", "current", "size"]].to_numpy().tolist()
    )
    assert (
        found.runs.to_numpy().tolist()
        == runs.query("thickness == 2")[["load", "current", "tuning", "size"]].to_numpy().tolist()
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "no header row"),
        ("load,size\n", "no rows"),
        ("load,size\n1,2,5\n2,3,25\n3,4,5\n", "decimal comma"),
        ("load,size\n1,2\n1,5,2,5\n3,4\n", "row 3 has 4 cells"),
        ("load,size\n1,2\n2,oops\n3,4\n", "row 3, column 'size', 'oops'"),
        ("load,size\n1,2\n2,3 mm\n3,4\n", "'3 mm' is not a finite number"),
        ('load,size\n1,"1,250"\n2,"2,500"\n', "decimals or thousands"),
        ("load;size\n1;1,5\n2;2.5\n3;3,5\n", "another decimal mark"),
        ("size,size\n1,2\n", "two columns named 'size'"),
        ("load,sise\n1,2\n", "Did you mean 'sise'"),
        ("\x00\x01\x02binary", "no table that can be read"),
    ],
)
def test_what_cannot_be_read_is_explained(content, message, tmp_path):
    (tmp_path / "table.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_table(str(tmp_path / "table.csv"), ["size"]).numbers("size")


@pytest.mark.parametrize("name", ["cut.xlsx", "cut.rda"])
def test_a_damaged_file_is_named(name, tmp_path):
    (tmp_path / name).write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        read_table(str(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("run", [3, 9, 4, 20, 7]),
        ("RunID", [3, 9, 4, 20, 7]),
        ("k", [1, 2, 3, 5, 6]),
        ("k", [3, 1, 2, 5, 4]),
        ("day", [20240105, 20240102, 20240102, 20240301, 20240111]),
        ("when", ["2024-01-05"] * 4 + ["2024-02-01"]),
        ("when", ["05.01.2024"] * 4 + ["01.02.2024"]),
        ("date", [45000.5, 45001.25, 45000.75, 45003.0, 45002.5]),
        ("remark", ["", "mesh, coarse", "", "ok", "2"]),
    ],
)
def test_bookkeeping_is_never_taken_for_a_parameter(name, values, tmp_path):
    found = study(tmp_path, FIELD, RUNS.assign(**{name: values}))
    assert found.parameters == ["gain"] and found.roles[name].startswith("ignored (")


def test_options_override_the_guesses(tmp_path):
    runs = RUNS.assign(run=range(5), other=RUNS["gain"] ** 2)
    assert study(tmp_path, FIELD, runs, bounded=["Run"], ignored=["other"]).parameters == ["gain", "run"]
    assert study(tmp_path, FIELD, runs, parameters=["other"]).parameters == ["other"]
    assert list(study(tmp_path, FIELD.assign(run=range(5)), runs).x) == ["load"]


def test_a_category_in_both_tables_is_a_control(tmp_path):
    kinds = ["steel", "steel", "None", "steel", "None"]
    assert study(tmp_path, FIELD.assign(metal=kinds), RUNS.assign(metal=kinds)).x["metal"].tolist() == kinds
    assert len(study(tmp_path, FIELD.assign(metal=kinds), RUNS.assign(metal=kinds), where=[("metal", "Steel")]).x) == 3


def test_rows_with_missing_values_are_counted(tmp_path):
    found = study(tmp_path, FIELD.assign(size=[1, None, "NA", 2, 3]), RUNS)
    assert len(found.y) == 3 and "Left out 2 of 5 rows" in found.notes[0] and "row 3, 4" in found.notes[0]


def test_names_stay_text_and_come_back(tmp_path):
    written = csv_text({"=SUM(A1)": [-1.5], "@x;=1": [2.0]})
    assert written == '"\'=SUM(A1)","\'@x;=1"\n-1.5,2.0\n'
    (tmp_path / "table.csv").write_text(written)
    assert list(read_table(str(tmp_path / "table.csv")).columns) == ["=SUM(A1)", "@x;=1"]
