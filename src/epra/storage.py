"""Atomic file output, and .npz archives that are streamed so that no rank holds a global vector."""

import os
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from epra.arrays import Vector
from epra.errors import InputError
from epra.matrix import Communicator

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 1 << 20


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise InputError if `path` cannot be written or is one of `inputs`."""
    name = os.fspath(path)
    if name in ("", "-"):
        raise InputError(f"cannot write to {name!r}: give the name of a file")
    directory = os.path.dirname(os.path.realpath(name))
    if os.path.isdir(name) or name.endswith(("/", os.sep)):
        raise InputError(f"cannot write {name}: it is a directory")
    if not os.path.isdir(directory):
        raise InputError(f"cannot write {name}: its directory does not exist")
    if os.path.exists(name) and not os.path.isfile(name):
        raise InputError(f"cannot write {name}: it is not a regular file")
    if not os.access(directory, os.W_OK) or (os.path.exists(name) and not os.access(name, os.W_OK)):
        raise InputError(f"cannot write {name}: permission denied")
    if any(_is_same_file(name, other) for other in inputs if other is not None):
        raise InputError(f"will not write {name}: this run already uses that file")


def check_outputs(paths: Iterable[PathLike | None], inputs: Iterable[PathLike] = ()) -> None:
    """Apply `check_output` to each of `paths`, which must also differ from each other."""
    used_paths = list(inputs)
    for path in paths:
        if path is not None:
            check_output(path, used_paths)
            used_paths.append(path)


@contextmanager
def open_atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a binary file that replaces `path` only if the block ends without an exception."""
    check_output(path)
    target = os.path.realpath(path)
    temporary_path = os.path.join(os.path.dirname(target), f".epra-{os.urandom(6).hex()}.part")
    try:
        with open(temporary_path, "x+b") as file:
            with suppress(OSError):
                shutil.copymode(target, temporary_path)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary_path, target)
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            os.remove(temporary_path)


def _is_same_file(name: str, other: PathLike) -> bool:
    try:
        if other == "-":
            return os.path.samestat(os.stat(name), os.fstat(0))
        return os.path.samefile(name, other)
    except OSError:
        return os.path.realpath(name) == os.path.realpath(other)


def write_archive(
    path: PathLike,
    scalars: Mapping[str, ArrayLike],
    vectors: Mapping[str, np.ndarray],
    comm: Communicator,
) -> None:
    """Write `scalars`, and the distributed vectors whose local partitions are in `vectors`."""
    lengths = {name: int(comm.allreduce_sum(len(local))) for name, local in vectors.items()}
    chunks = {name: comm.gather_chunks(local) for name, local in vectors.items()}
    with comm.synchronize_errors(), drain_on_exit(chunks.values()):
        if comm.is_root:
            with open_atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
                for name, value in scalars.items():
                    with archive.open(f"{name}.npy", "w") as member:
                        npy.write_array(member, np.asarray(value), allow_pickle=False)
                for name, local in vectors.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        _write_vector(member, local.dtype, lengths[name], chunks[name])


@contextmanager
def drain_on_exit(streams: Iterable[Iterator[object]]) -> Iterator[None]:
    """Exhaust `streams` after the block, even if it fails, since other ranks send to them."""
    try:
        yield
    finally:
        for stream in streams:
            for _ in stream:
                pass


def read_archive_text(path: PathLike, name: str, description: str) -> str:
    """Return the string `name`. Error messages say that `path` is not `description`."""
    with _wrap_read_errors(path, description), zipfile.ZipFile(path) as archive:
        if archive.getinfo(f"{name}.npy").file_size > MAX_TEXT_BYTES:
            raise ValueError(f"{name} is too long")
        with archive.open(f"{name}.npy") as member:
            shape, _, dtype = _read_header(member)
            if shape or dtype.kind != "U":
                raise ValueError(f"{name} is not a string")
            return str(np.frombuffer(member.read(), dtype)[0])


def read_archive_vector(
    path: PathLike, name: str, length: int, comm: Communicator, description: str
) -> Vector:
    """Return this rank's partition, of `length` entries, of the vector `name`."""
    global_length = int(comm.allreduce_sum(length))
    with ExitStack() as stack:
        with comm.synchronize_errors(), _wrap_read_errors(path, description):
            if comm.is_root:
                archive = stack.enter_context(zipfile.ZipFile(path))
                member = stack.enter_context(archive.open(f"{name}.npy"))
                shape, _, dtype = _read_header(member)
                if shape != (global_length,) or dtype.kind != "f":
                    raise ValueError(f"{name} does not hold {global_length} numbers")

        def read_chunk(count: int) -> Vector:
            with _wrap_read_errors(path, description):
                content = member.read(count * dtype.itemsize)
                return np.frombuffer(content, dtype, count).astype(float)

        return comm.scatter_chunks(read_chunk, length)


def _write_vector(
    member: IO[bytes], dtype: np.dtype, length: int, chunks: Iterator[np.ndarray]
) -> None:
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": (length,)}
    npy.write_array_header_1_0(member, header)
    for chunk in chunks:
        member.write(np.ascontiguousarray(chunk).view(np.uint8).data)


def _read_header(member: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy.read_magic(member)
    return npy.read_array_header_1_0(member)


@contextmanager
def _wrap_read_errors(path: PathLike, description: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile and numpy raise many types for a corrupt file
        cause = getattr(error, "strerror", None) or str(error).strip('"')
        raise InputError(f"{path}: not {description}, or a damaged one ({cause})") from error
