import gzip
import io

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra.io import source

A = np.array([[1, 0, -2, 0], [0, 3, 0, 0]])


def serialize(save, *arrays, **keywords):
    file = io.BytesIO()
    save(file, *arrays, **keywords)
    return file.getvalue()


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("container", [sp.csr_array, sp.csr_matrix])
def test_every_sparse_format_is_read(read_dense, layout, container):
    assert read_dense(serialize(sp.save_npz, container(A).asformat(layout))) == A.tolist()


@pytest.mark.parametrize("dtype", ["i1", ">i4", "f2", ">f8", "g"])
@pytest.mark.parametrize("order", "CF")
def test_dense_array_is_read_in_any_dtype_and_order(read_dense, dtype, order):
    assert read_dense(gzip.compress(serialize(np.save, A.astype(dtype, order)))) == A.tolist()


def test_returned_arrays_are_writable(save_input):
    matrix = epra.read(save_input(serialize(sp.save_npz, sp.csr_array(A * 1.0))))
    assert all(part.flags.writeable for part in (matrix.data, matrix.indices, matrix.indptr))


def test_variable_selects_among_arrays(read_dense, get_error):
    assert read_dense(serialize(np.savez, A=A, b=np.ones(2))) == A.tolist()
    both = serialize(np.savez, A=A, other=-A)
    assert (
        get_error(both) == "the file holds several matrices ('A', 'other'): choose with --variable"
    )
    assert read_dense(both, variable="other") == (-A).tolist()
    assert "did you mean 'other'" in get_error(both, variable="Other")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (A * 1j, "complex"),
        (A[0], "a vector"),
        (A[None], "not a matrix"),
        (A.astype(str), "real numbers"),
        (A.astype(object), "pickled"),
        (A * np.nan, "finite"),
    ],
)
def test_array_other_than_real_matrix_is_rejected(get_error, array, cause):
    assert cause in get_error(serialize(np.save, array))


def test_header_shape_larger_than_file_is_rejected(get_error):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    assert "truncated" in get_error(serialize(np.lib.format.write_array_header_1_0, header))


@pytest.mark.parametrize(
    "damage",
    [
        {"indices": [0, 9, 1]},
        {"indices": [0, -1, 1]},
        {"indices": [0.5, 2, 1]},
        {"indptr": [0, 9, 3]},
        {"indptr": [0, 2, 9]},
        {"shape": [10**12, 4]},
        {"format": "lil"},
    ],
)
def test_invalid_sparse_structure_is_rejected(read_dense, get_error, damage):
    parts = {"format": "csr", "shape": A.shape, "data": [1, -2, 3]}
    parts |= {"indices": [0, 2, 1], "indptr": [0, 2, 3]}
    assert read_dense(serialize(np.savez, **parts)) == A.tolist()
    assert get_error(serialize(np.savez, **parts | damage))


def test_truncated_or_overcompressed_archive_is_rejected(get_error, monkeypatch):
    content = serialize(np.savez_compressed, A=np.zeros((600, 600)))
    assert "truncated" in get_error(content[:-30])
    monkeypatch.setattr(source, "RATIO_EXEMPT_BYTES", source.MIB)
    assert "expands" in get_error(content)
