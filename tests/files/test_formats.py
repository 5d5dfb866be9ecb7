"""Files that hold typed arrays: NumPy's, MATLAB's, R's and Excel's."""

import struct

import numpy as np
import pandas as pd
import pytest
from scipy import io

from torchppk.files.headers import ColumnNaming
from torchppk.files.matrices import read_matrix
from torchppk.files.tables import read_table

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
    pytest.importorskip("rdata")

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
