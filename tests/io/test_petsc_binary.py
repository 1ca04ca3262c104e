import numpy as np
import pytest

import epra

EXPECTED = [[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]]


def serialize_matrix(integer=">i4", entries=3, lengths=(2, 1), columns=(0, 2, 1), values=(1, 2, 3)):
    integers = np.array([1211216, 2, 3, entries, *lengths, *columns], integer)
    return integers.tobytes() + np.array(values, ">f8").tobytes()


def read_content(tmp_path, content):
    (tmp_path / "A.bin").write_bytes(content)
    return epra.read(tmp_path / "A.bin")


@pytest.mark.parametrize(
    "content",
    [
        serialize_matrix(),
        serialize_matrix(">i8"),
        serialize_matrix(entries=-1, lengths=(), columns=(), values=EXPECTED),
    ],
    ids=["32 bits", "64 bits", "dense"],
)
def test_valid_file_is_read(tmp_path, content):
    assert read_content(tmp_path, content).toarray().tolist() == EXPECTED


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"values": (1, 2)}, "truncated"),
        ({"entries": 2**31 - 1}, "truncated"),
        ({"values": (1, 0, 2, 0, 3, 0)}, "complex"),
        ({"values": (1, 2, np.inf)}, "must be finite"),
        ({"lengths": (2, 2)}, "the rows hold 4"),
        ({"lengths": (-1, 4)}, "row 0 has the invalid length -1"),
        ({"columns": (0, 3, 1)}, "column 3"),
    ],
)
def test_invalid_file_is_rejected(tmp_path, changes, cause):
    with pytest.raises(epra.InputError, match=cause):
        read_content(tmp_path, serialize_matrix(**changes))
