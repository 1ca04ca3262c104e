import gzip

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import epra
from epra import storage
from epra.backends.mpi import communicator, io
from epra.backends.mpi.io import read_distributed_matrix, read_free_mask

BANNER = "%%MatrixMarket matrix "
GENERAL = BANNER + "coordinate real general\n"
LINES = "".join(f"{i % 5 + 1} {i % 7 + 1} {i - 20}.5\n" for i in range(40))
VALID_FILES = {
    "plain": GENERAL + "5 7 40\n" + LINES,
    "windows": "\ufeff" + (GENERAL + "% café\n\n5 7 40\n" + LINES + "\n\n").replace("\n", "\r\n"),
    "spellings": GENERAL + "2 2 4\n1 1 +2.5\n% note\n\n 2\t2 1.5D+03\n1 2 0\n1 1\xa0-2.5 ",
    "empty": GENERAL + "3 4 0",
    "one entry": GENERAL + "1 1 1\n1 1 3",
    "pattern": BANNER + "coordinate pattern symmetric\n3 3 3\n1 1\n3 1\n2 3\n",
    "skew": BANNER + "coordinate integer skew-symmetric\n3 3 2\n2 1 4\n3 2 5\n",
    "array": BANNER + "array real general\n3 2\n1\n2\n0\n4\n5\n6\n",
    "symmetric array": BANNER + "array real symmetric\n3 3\n1\n2\n3\n4\n5\n6\n",
    "skew array": BANNER + "array real skew-symmetric\n3 3\n1\n2\n3\n",
}
INVALID_FILES = {
    "last value": GENERAL + "5 7 41\n" + LINES + "1 1 1,5\n",
    "two faults": GENERAL + "5 7 82\n" + LINES + "6 1 1\n" + LINES + "1 1 nan\n",
    "short": GENERAL + "5 7 41\n" + LINES,
    "long": GENERAL + "5 7 30\n" + LINES,
    "fraction": BANNER + "coordinate integer general\n2 2 3\n1 1 1\n\n1 2 1\n2 2 2.7\n",
    "both halves": BANNER + "coordinate real symmetric\n3 3 3\n3 1 1\n2 2 1\n1 3 1\n",
    "complex": BANNER + "coordinate complex general\n1 1 1\n1 1 1 1\n",
    "sizes": GENERAL + "% note\n5 7\n",
    "no sizes": GENERAL,
    "huge": GENERAL + "5 70000000000 0\n",
    "overflow": GENERAL + "2 2 2\n2 2 1e308\n2 2 1e308\n",
    "nothing": "",
}


@pytest.fixture(autouse=True)
def use_small_buffers(monkeypatch):
    monkeypatch.setattr(io, "BLOCK_BYTES", 50)
    monkeypatch.setattr(communicator, "CHUNK_LENGTH", 4)


@pytest.fixture
def write_file(comm, shared_directory):
    def write_on_root(content, name="file"):
        if comm.is_root:
            (shared_directory / name).write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        comm.mpi.barrier()
        return str(shared_directory / name)

    return write_on_root


def read_dense_matrix(path, comm):
    A = read_distributed_matrix(path, comm)
    rows, columns = (sp.vstack(comm.mpi.allgather(h.to_global_csr())) for h in (A.rows, A.columns))
    assert np.array_equal(rows.toarray(), columns.toarray().T)
    assert rows.data.all()
    return rows.toarray()


@pytest.mark.parametrize(
    "content", [*VALID_FILES.values(), gzip.compress(VALID_FILES["plain"].encode())]
)
def test_matrix_market_matches_the_serial_reader(comm, write_file, content):
    path = write_file(content)
    assert np.array_equal(read_dense_matrix(path, comm), epra.read(path).toarray())


@pytest.mark.parametrize("name", INVALID_FILES)
def test_invalid_matrix_market_raises_the_serial_error(comm, write_file, name):
    path = write_file(INVALID_FILES[name])
    with pytest.raises(epra.InputError) as serial:
        epra.read(path)
    with pytest.raises(epra.InputError) as distributed:
        read_distributed_matrix(path, comm)
    assert str(distributed.value) == str(serial.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (VALID_FILES["plain"].encode("utf-16"), "save it as UTF-8"),
        (VALID_FILES["plain"].replace("\n", "\r"), "bare CR"),
        ("1,2\n3,4\n", "only Matrix Market and PETSc binary"),
        (gzip.compress(VALID_FILES["plain"].encode())[:-20], "damaged or truncated"),
    ],
    ids=["utf-16", "cr", "table", "gzip"],
)
def test_unpartitionable_files_are_rejected(comm, write_file, content, cause):
    with pytest.raises(epra.InputError, match=cause):
        read_distributed_matrix(write_file(content), comm)


def test_petsc_binary_round_trips(comm, shared_directory, make_mat):
    A, path = epra.instances.planted(60).A, str(shared_directory / "A.bin")
    mat, viewer = make_mat(A), PETSc.Viewer().createBinary(path, "w")
    mat.view(viewer)
    mat.createVecLeft().view(viewer)
    viewer.destroy()
    comm.mpi.barrier()
    assert np.array_equal(read_dense_matrix(path, comm), A.toarray())
    assert np.array_equal(epra.read(path).toarray(), A.toarray())


def test_free_lists_give_the_local_mask(comm, write_file, allgather):
    A = read_distributed_matrix(write_file(GENERAL + "1 100 0\n"), comm)
    list_path = write_file("\ufeff" + ",".join(map(str, range(0, 100, 3))) + ";\r\n20-80\n", "free")
    expected = sorted({*range(0, 100, 3), *range(20, 81), 1, 97, 98})
    assert (
        np.flatnonzero(allgather(read_free_mask([f"@{list_path}", "1,97-98"], A))).tolist()
        == expected
    )
    with pytest.raises(epra.InputError, match="line 41: no column 100"):
        read_free_mask(["@" + write_file("10\n" * 40 + "100\n", "bad")], A)


def test_distributed_archive_is_a_standard_npz(comm, shared_directory, allgather):
    path, local = shared_directory / "a.npz", np.arange(11.0 * comm.rank + 9 * (comm.size == 1))
    storage.write_archive(path, {"title": "t"}, {"v": local, "big": local > 2}, comm)
    with np.load(path) as arrays:
        assert np.array_equal(arrays["v"], allgather(local))
        assert np.array_equal(arrays["big"], allgather(local) > 2)
    assert np.array_equal(
        storage.read_archive_vector(path, "v", len(local), comm, "an archive"), local
    )


def test_failed_write_leaves_no_file(comm, shared_directory, monkeypatch):
    def raise_disk_full(member, dtype, length, chunks):
        member.write(next(chunks).tobytes())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(storage, "_write_vector", raise_disk_full)
    with pytest.raises(epra.InputError, match="No space left"):
        storage.write_archive(
            shared_directory / "a.npz", {}, {"u": np.ones(20), "v": np.ones(20)}, comm
        )
    assert not list(shared_directory.iterdir())
