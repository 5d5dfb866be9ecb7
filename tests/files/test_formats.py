"""Files that hold typed arrays: NumPy's, MATLAB's, R's and Excel's."""

import struct
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import io

from torchppk.files.headers import ColumnNaming
from torchppk.files.matrices import read_matrix
from torchppk.files.tables import read_table

from ..helpers import FILES

VALUES = np.array([[0.5, 2.25], [1.5, 3.75], [2.5, -1.0]])
COLUMNS = {"t": [0.5, 1.5, 2.5], "y": [2.25, 3.75, -1.0]}


def numbers(source, names=None):
    table = read_table(str(source), naming=ColumnNaming(names=names))
    return {name: table.numbers(name).tolist() for name in table.columns}


def test_numpy(tmp_path):
    np.save(tmp_path / "plain.npy", VALUES)
    np.save(tmp_path / "records.npy", pd.DataFrame(COLUMNS).to_records(index=False))
    np.savez(tmp_path / "columns.npz", **COLUMNS, seed=3, settings={"mesh": 2})
    np.savez_compressed(tmp_path / "several.npz", first=VALUES, second=2 * VALUES)
    assert numbers(tmp_path / "plain.npy", ["t", "y"]) == COLUMNS
    assert numbers(tmp_path / "records.npy") == numbers(tmp_path / "columns.npz") == COLUMNS
    assert (read_matrix(f"{tmp_path}/several.npz:second").values == 2 * VALUES).all()
    with pytest.raises(ValueError, match="several.npz:first"):
        read_matrix(f"{tmp_path}/several.npz")
    with pytest.raises(ValueError, match="--columns"):
        numbers(tmp_path / "plain.npy")


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"t": 1}], dtype=object))
    with pytest.raises(ValueError, match="Python objects"):
        read_matrix(f"{tmp_path}/objects.npy")


def test_matlab(tmp_path):
    io.savemat(tmp_path / "columns.mat", {**COLUMNS, "title": "drops"})
    io.savemat(tmp_path / "struct.mat", {"study": {"times": VALUES, "design": VALUES + 1}})
    io.savemat(tmp_path / "old.mat", {"times": VALUES}, format="4")
    np.savetxt(tmp_path / "ascii.mat", VALUES)
    assert numbers(tmp_path / "columns.mat") == COLUMNS
    for source in ("struct.mat:study.times", "old.mat", "ascii.mat"):
        assert read_matrix(f"{tmp_path}/{source}").values.tolist() == VALUES.tolist()


def test_matlab_in_hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.create_dataset("times", data=VALUES.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("title", data=[[100], [101]]).attrs["MATLAB_class"] = np.bytes_("char")
    with open(tmp_path / "new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert read_matrix(f"{tmp_path}/new.mat").values.tolist() == VALUES.tolist()


def test_a_spreadsheet_keeps_columns_named_like_gaps(tmp_path):
    pytest.importorskip("openpyxl")
    pd.DataFrame(VALUES, columns=["NA", "None"]).to_excel(tmp_path / "book.xlsx", index=False)
    assert numbers(tmp_path / "book.xlsx") == {"NA": COLUMNS["t"], "None": COLUMNS["y"]}


# R's serialisation, as "R Internals" gives it: each object is a word of type and flags, its content, its attributes.
def word(*values):
    return struct.pack(f">{len(values)}i", *values)


NULL = word(254)


def characters(text):
    return word(0x40009, len(text)) + text.encode()


def pairs(entries):
    return b"".join(word(0x402, 1) + characters(name) + item for name, item in entries.items()) + NULL


def vector(kind, items, attributes):
    flags = kind | (0x200 if attributes else 0) | (0x100 if "class" in attributes else 0)
    return word(flags, len(items)) + b"".join(items) + (pairs(attributes) if attributes else b"")


def reals(values, **attributes):
    return vector(14, [struct.pack(">d", value) for value in np.ravel(values, "F")], attributes)


def integers(values, **attributes):
    return vector(13, [word(value) for value in values], attributes)


def strings(*texts):
    return vector(16, [characters(text) for text in texts], {})


def data_frame(**columns):
    attributes = {"names": strings(*columns), "class": strings("data.frame"), "row.names": integers([-(2**31), -3])}
    return vector(19, list(columns.values()), attributes)


FUNCTION = word(0x403, 253) + NULL + NULL
SCALED = reals(
    VALUES,
    dim=integers([3, 2]),
    dimnames=vector(19, [NULL, strings("t", "y")], {}),
    **{"scaled:center": reals([0, 0], names=strings("t", "y"))},
)
CUBE = reals(np.arange(8).reshape(2, 2, 2), dim=integers([2, 2, 2]), dimnames=vector(19, [strings("a", "b")] * 3, {}))


@pytest.fixture
def workspace(tmp_path):
    def save(**objects):
        (tmp_path / "saved.rda").write_bytes(b"RDX2\nX\n" + word(2, 0x40300, 0x20300) + pairs(objects))
        return str(tmp_path / "saved.rda")

    return save


def test_a_workspace_may_hold_other_things(workspace):
    path = workspace(f=FUNCTION, z=SCALED, cube=CUBE, field=data_frame(t=reals(VALUES[:, 0]), y=reals([7, 8, 9])))
    assert numbers(path) == {"t": COLUMNS["t"], "y": [7, 8, 9]}
    assert numbers(f"{path}:z") == COLUMNS
    assert read_matrix(f"{path}:cube").values.tolist() == np.arange(8).reshape(2, 2, 2).tolist()
    with pytest.raises(ValueError, match="3 axes"):
        read_table(f"{path}:cube")


def test_a_matrix_without_names_in_a_list(workspace):
    path = workspace(study=vector(19, [reals(VALUES, dim=integers([3, 2]))], {"names": strings("times")}))
    assert read_matrix(f"{path}:study$times").values.tolist() == VALUES.tolist()


def test_the_columns_of_a_data_frame_keep_their_kinds(workspace):
    frame = data_frame(
        scaled=reals([1, 2, 3], dim=integers([3, 1])),
        metal=integers([2, -(2**31), 1], levels=strings("lead", "tin"), **{"class": strings("factor")}),
        day=reals([0, 1, 31], **{"class": strings("Date")}),
    )
    table = read_table(workspace(field=frame))
    assert table.values("scaled").tolist() == [1, 2, 3]
    assert table.values("metal").tolist() == ["tin", None, "lead"]
    assert table.values("day").dt.strftime("%d %m %Y").tolist() == ["01 01 1970", "02 01 1970", "01 02 1970"]


@pytest.mark.parametrize("name", ["r-classes.rds", "r-classes-ascii.rds", "r-workspace.rda"])
def test_r_classes_are_read_as_r_writes_them(name):
    """The samples come from r-samples.R."""
    table, expected = read_table(str(FILES / name)), read_table(str(FILES / "r-classes.csv"))
    for column in set(expected.columns) - ({"big"} if "ascii" in name else set()):
        assert table.values(column).equals(expected.values(column)), column
    assert expected.values("down").tolist() == [3, 2, 1] and expected.values("big")[0] == 3e9
    assert str(expected.values("berlin")[0]) == "2024-07-01 12:30:00"
    assert table.values("period").tolist() == [5405, 60, 86_400]


def test_an_unknown_class_of_r_is_named():
    table = read_table(str(FILES / "r-classes.rds"))
    assert "'roman' is of R's class roman" in " ".join(table.notes)
    with pytest.raises(ValueError, match="class roman, which cannot be read"):
        table.numbers("roman")
    with pytest.raises(ValueError, match="class roman"):
        read_matrix(str(FILES / "r-classes.rds"))
    assert read_matrix(f"{FILES}/r-workspace.rda:down").values.ravel().tolist() == list(range(10, 0, -1))


@pytest.mark.skipif(sys.platform == "win32", reason="it sets the time zone")
def test_a_time_without_a_zone_is_local_as_in_r(workspace, monkeypatch):
    path = workspace(field=data_frame(t=reals([0, 60, 120], **{"class": strings("POSIXct", "POSIXt")})))
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        first = read_table(path).values("t")[0]
    time.tzset()
    assert str(first) == "1970-01-01 09:00:00"


def test_an_r_file_that_is_cut_short(tmp_path):
    whole = (FILES / "r-classes-ascii.rds").read_bytes()
    for content in (whole[:300], b"RDX2\nX\n" + word(2, 0, 0, 14, 2**31 - 1), b"t,y\n1,2\n"):
        (tmp_path / "cut.rds").write_bytes(content)
        with pytest.raises(ValueError, match="damaged or no R data file"):
            read_table(str(tmp_path / "cut.rds"))


def element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, kind):
    """An object of a class such as table, as version 7 stores it: its name, its class, and a handle."""
    handle = element(6, struct.pack("<2I", 13, 0)) + element(5, struct.pack("<2i", 6, 1)) + element(1, b"")
    handle += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<2I", 17, 0)) + texts + element(14, handle))


@pytest.mark.parametrize("kind", ["table", "string", "datetime"])
def test_a_matlab_object_is_named_and_not_read_as_its_handle(kind, tmp_path):
    io.savemat(tmp_path / "a.mat", {"y": np.arange(6.0)})
    with open(tmp_path / "a.mat", "ab") as file:
        file.write(matlab_object("when", kind))
    with pytest.raises(ValueError, match=f"'when' is a MATLAB {kind}.*a.mat:NAME"):
        read_table(f"{tmp_path}/a.mat")
    assert read_matrix(f"{tmp_path}/a.mat:y").values.ravel().tolist() == list(range(6))


def test_empty_arrays_and_objects_in_hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.create_dataset("s/none", data=[0, 0]).attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=1)
        file.create_dataset("runs", data=[[0xDD000000, 2, 1]]).attrs["MATLAB_class"] = np.bytes_("table")
    with open(tmp_path / "new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ValueError, match="holds no numbers"):
        read_matrix(f"{tmp_path}/new.mat:s.none")
    with pytest.raises(ValueError, match="'runs' is a MATLAB table"):
        read_matrix(f"{tmp_path}/new.mat")


@pytest.mark.parametrize("unit", ["s", "m", "ms", "ns"])
def test_numpys_durations_and_dates(unit, tmp_path):
    steps = np.array([0, 60, 5400], "timedelta64[s]").astype(f"timedelta64[{unit}]")
    np.savez(tmp_path / "a.npz", t=steps, day=np.datetime64("2024-01-02") + steps, y=COLUMNS["y"])
    table = read_table(str(tmp_path / "a.npz"))
    assert table.values("t").dt.total_seconds().tolist() == [0, 60, 5400]
    assert str(table.values("day")[2]) == "2024-01-02 01:30:00"


def test_complex_arrays_are_named(tmp_path):
    np.savez(tmp_path / "a.npz", t=COLUMNS["t"], z=1j * VALUES[:, 1])
    io.savemat(tmp_path / "a.mat", {"t": COLUMNS["t"], "z": 1j * VALUES[:, 1]})
    for name in ("a.npz", "a.mat"):
        with pytest.raises(ValueError, match="'z' is .*complex"):
            read_table(str(tmp_path / name))
