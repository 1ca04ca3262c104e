import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from epra.io import source
from epra.io.matlab import load_variables
from epra.io.source import Source

A = np.array([[1.5, 0, -2], [0, 3, 0]])


def serialize_v5(variables, **options):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, **options)
    return file.getvalue()


def serialize_v73(variables):
    h5py = pytest.importorskip("h5py")

    def store_value(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                store_value(node, field, item)
        elif sp.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node.update(
                data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8")
            )
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16le"), "<u2")[:, None]
            node, kind = group.create_dataset(name, data=codes), "char"
        elif value.dtype == object:
            pool = group.file.require_group("#refs#")
            cells = [store_value(pool, str(len(pool)), item).ref for item in value]
            node, kind = group.create_dataset(name, data=[cells], dtype=h5py.ref_dtype), "cell"
        else:
            node, kind = group.create_dataset(name, data=value.T, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    content = io.BytesIO()
    with h5py.File(content, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store_value(file, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + content.getvalue()[128:]


def serialize_v7(variables):
    return serialize_v5(variables, do_compression=True)


def serialize_v4(variables):
    return serialize_v5(variables, format="4")


@pytest.mark.parametrize("write", [serialize_v4, serialize_v5, serialize_v7, serialize_v73])
@pytest.mark.parametrize("container", [np.array, sp.csc_array])
def test_single_matrix_is_selected(read_dense, write, container):
    assert (
        read_dense(write({"M": container(A), "note": "text", "n": np.ones((1, 1))})) == A.tolist()
    )


@pytest.mark.parametrize("write", [serialize_v5, serialize_v73])
def test_variable_is_selected_by_dotted_name(read_dense, get_error, write):
    assert read_dense(write({"Problem": {"A": sp.csc_array(A), "b": A[:, :1]}})) == A.tolist()
    content = write({"M": A, "model": {"S": -A}})
    assert "('M', 'model.S'): choose with --variable" in get_error(content)
    assert read_dense(content, variable="model.S") == (-A).tolist()
    assert "no matrix is named 'Z'" in get_error(content, variable="Z")
    assert "no matrix" in get_error(write({"note": "text"}))
    assert "complex" in get_error(write({"M": A * 1j}))


@pytest.mark.parametrize("write", [serialize_v5, serialize_v73])
def test_all_versions_load_the_same_representation(write):
    content = write({"model": {"id": "größe", "names": np.array(["a", "bc"], object)}})
    assert load_variables(Source("f", content)) == {"model": {"id": "größe", "names": ["a", "bc"]}}


@pytest.mark.parametrize("container", [np.array, sp.csc_array])
def test_logical_matrix_is_read(read_dense, container):
    assert read_dense(serialize_v5({"M": container(A != 0)})) == (A != 0).tolist()


@pytest.mark.parametrize("write", [serialize_v4, serialize_v5, serialize_v7, serialize_v73])
def test_truncated_file_is_rejected(get_error, write):
    assert "truncated" in get_error(write({"M": A})[:-9])


@pytest.mark.parametrize("write", [serialize_v7, serialize_v73])
def test_excessive_compression_ratio_is_rejected(get_error, monkeypatch, write):
    monkeypatch.setattr(source, "RATIO_EXEMPT_BYTES", source.MIB)
    monkeypatch.setattr(source, "MAX_COMPRESSION_RATIO", 20)
    assert "expands" in get_error(write({"M": np.zeros((600, 600))}))


def test_unknown_type_code_is_rejected(get_error):
    content = bytearray(serialize_v5({"M": A}))
    content[-A.nbytes - 8] = 99
    assert "type 99" in get_error(content)
