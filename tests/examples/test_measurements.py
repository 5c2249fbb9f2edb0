import numpy as np
import pytest
from measurements import DataError, read_records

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
        (b"PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)


def test_an_ambiguous_mark_can_be_given(tmp_path):
    assert read(tmp_path, 'u,y\n"1,234",2\n', decimal=",")[0].tolist() == [[1.234, 2]]
