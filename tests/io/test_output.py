import pytest

from epra import InputError
from epra.storage import check_output, open_atomic


def test_failed_write_leaves_only_the_old_file(tmp_path):
    path = tmp_path / "answer"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), open_atomic(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"old"]


def test_invalid_output_path_is_rejected(tmp_path):
    matrix = tmp_path / "matrix"
    matrix.write_text("1")
    (tmp_path / "alias").hardlink_to(matrix)
    for name, cause in {"alias": "already uses", "": "directory", "no/file": "not exist"}.items():
        with pytest.raises(InputError, match=cause):
            check_output(tmp_path / name, [matrix])
