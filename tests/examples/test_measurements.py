import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from helpers.measurements import DataError, read_records

PLAIN = "u,y,note\n1.5,-2,a\n0.25,3e1,\n"


def read(tmp_path, content, records=(["u", "y"],), decimal=None):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_records(tmp_path / "data.csv", list(records), decimal)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",a", ",é").encode("cp1252"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("\n", "\r\n\r\n"),
        PLAIN.replace("\n", ",,\n") + ",,,\n",
        PLAIN.replace(",", " , "),
        "Tank test, day 2\n\n" + PLAIN,
        "u,y\n1.5,-2,\n0.25,30,\n",
        PLAIN.upper(),
        "u,y\nV,1/s\n1.5,-2\n0.25,30\n",
        "u [V],y (m)\n1.5,-2\n# A pause\n0.25,30\n",
        "# u y\n  1.5D0   -2\n\t0.25 3e1\n",
        '"u","y"\n"1,5","-2"\n"0,25","30"\n',
    ],
)
def test_files_as_people_save_them(content, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, content)[0], [[1.5, -2], [0.25, 30]])


def test_records_may_differ_in_length(tmp_path):
    first, second = read(tmp_path, "u,y,v,z\n1,2,3,4\n5,6,,\n", [["u", "y"], ["v", "z"]])
    assert first.tolist() == [[1, 2], [5, 6]] and second.tolist() == [[3, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("u,z\n1,2\n", r"column 'y' is missing; the header has \['u', 'z'\]"),
        ("u,y,y\n1,2,3\n", "column 'y' appears twice"),
        ("u,y\n1,2\n\n3,\n5,6\n", "column 'y' has a gap on line 4"),
        ("u,y\n1,2\n3\n", "column 'y' has a gap on line 3"),
        ("u,y\n1,NaN\n", "column 'y' has 'NaN' on line 2"),
        ("u;y\n1,5;2,5\n1.5;2\n", "column 'u' has '1.5' on line 3"),
        ("u,y\n1,5,2,5\n", "line 2 has more values"),
        ('u,y\n"1,234",2\n', "decimals or thousands"),
        ("u,y\n", "holds no values"),
        ("", "column 'u' is missing"),
        ("U,y,U \n1,2,3\n", "column 'u' appears twice"),
        ("1 2\n3 4\n", "no header, so give numbers"),
        ("u y z\n1 2 3\n4 6\n", "line 3 has fewer values"),
        (b"PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)


def test_an_ambiguous_mark_can_be_given(tmp_path):
    assert read(tmp_path, 'u,y\n"1,234",2\n', decimal=",")[0].tolist() == [[1.234, 2]]


TABLE = np.array([[1.5, -2], [0.25, 30], [1e-7, 0.1]])
COLUMNS = {"U": TABLE[:, 0], "y": TABLE[:, 1]}


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        file.update(arrays)


@pytest.mark.parametrize(
    ("name", "write", "columns"),
    [
        ("a.dat", lambda path: np.savetxt(path, TABLE, header="Run 7"), ["1", "2"]),
        ("a.csv", lambda path: pd.DataFrame(COLUMNS).to_csv(path), ["2", "y"]),
        ("a.xlsx", lambda path: pd.DataFrame(COLUMNS).to_excel(path, startrow=2), ["u", "y"]),
        ("a.npz", lambda path: np.savez(path, **COLUMNS), ["u", "y"]),
        ("a.npz", lambda path: np.savez(path, table=TABLE), ["1", "2"]),
        ("a.mat", lambda path: scipy.io.savemat(path, {"run": COLUMNS, "fs": 5}), ["run.u", "y"]),
        (
            "a.mat",
            lambda path: write_hdf5(path, {"z": TABLE.T}, userblock_size=512),
            ["z:1", "z:2"],
        ),
        ("a.h5", lambda path: write_hdf5(path, {"train/z": TABLE}), ["train/z"]),
    ],
)
def test_each_format(name, write, columns, tmp_path):
    write(tmp_path / name)
    np.testing.assert_array_equal(read_records(tmp_path / name, [columns], None)[0], TABLE)
    with pytest.raises(DataError, match="is missing"):
        read_records(tmp_path / name, [["9"]], None)


@pytest.mark.parametrize("suffix", [".xlsx", ".npz", ".mat", ".h5"])
def test_a_damaged_file_is_named(suffix, tmp_path):
    (path := tmp_path / f"a{suffix}").write_text(PLAIN * 20)
    with pytest.raises(DataError, match="it is not a"):
        read_records(path, [["u"]], None)


def test_an_array_that_could_be_two_and_an_output_that_is_missing(tmp_path):
    write_hdf5(tmp_path / "a.h5", {"train/u": TABLE, "test/u": TABLE})
    with pytest.raises(DataError, match="whole path"):
        read_records(tmp_path / "a.h5", [["u"]], None)
    (tmp_path / "a.csv").write_text("u,y\n1,NaN\n2,\n3,4\n")
    [found] = read_records(tmp_path / "a.csv", [["u", "y"]], None, ("y",))
    np.testing.assert_array_equal(found, [[1, np.nan], [2, np.nan], [3, 4]])


@pytest.mark.parametrize("row", ["#DIV/0!,2", "#REF!,#REF!", "####,2"])
def test_a_spreadsheets_error_is_not_taken_for_a_comment_or_units(row, tmp_path):
    (tmp_path / "data.csv").write_text(f"u,y\n{row}\n# A comment\n3,4\n5,6\n")
    with pytest.raises(DataError, match="on line 2, not a number"):
        read_records(tmp_path / "data.csv", [["u", "y"]], None)
