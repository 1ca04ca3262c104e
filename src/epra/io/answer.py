"""Answer files: an uncompressed .npz of plain arrays, or a CSV table.

Every release must read all earlier format versions, so a new version may add arrays but never
change the meaning of one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epra.arrays import Mask
from epra.errors import InputError
from epra.io.numpy_files import ZIP_SIGNATURES, load_arrays
from epra.io.source import read_source
from epra.io.spreadsheet import write_csv
from epra.result import Result
from epra.settings import EXACT_MODES
from epra.storage import PathLike, open_atomic
from epra.validation import as_free_mask

FORMAT_VERSION = 1
_DTYPE_KINDS = {"x": "iuf", "y": "iuf", "s": "iuf", "B": "iu", "N": "iu", "free": "biu"}


@dataclass(frozen=True)
class StoredAnswer:
    """The unverified content of an answer file. Only `x` and `y` are required."""

    x: np.ndarray
    y: np.ndarray
    free: Mask
    s: np.ndarray | None = None
    B: np.ndarray | None = None
    N: np.ndarray | None = None
    exact: str | None = None  # the interpretation of A in an exact proof: "binary" or "decimal"


def build_answer_metadata(result: Result) -> dict[str, np.ndarray]:
    """Return the scalar entries of the answer file for `result`."""
    return {
        "format_version": np.array(FORMAT_VERSION, np.int64),
        "status": np.array(str(result.status)),
        "message": np.array(result.message),
    }


def write_answer(path: PathLike, result: Result, free: Mask, reading: str | None = None) -> None:
    """Write `result` as .npz. `reading` is the interpretation of A in an exact proof, if any."""
    B, N = np.asarray(result.B, np.int64), np.asarray(result.N, np.int64)
    vectors = {"B": B, "N": N, "free": free, "x": result.x, "y": result.y, "s": result.s}
    with open_atomic(path) as file:
        arrays: dict[str, Any] = build_answer_metadata(result) | vectors
        if reading and result.certificate.exact and not result.is_guess:
            arrays["exact"] = np.array(reading)
        np.savez(file, **arrays)


def write_answer_table(path: PathLike, result: Result, names: Sequence[str] | None = None) -> None:
    """Write one CSV row per column. Each has the status, so that unverified rows are marked."""
    sets = np.full(len(result.x), "free", object)
    sets[result.B], sets[result.N] = "B", "N"
    table: dict[str, Iterable[object]] = {"column": range(len(sets))}
    if names is not None:
        table["name"] = names
    table |= {"set": sets, "x": result.x.tolist(), "s": result.s.tolist()}
    table["status"] = [str(result.status)] * len(sets)
    write_csv(path, list(table), zip(*table.values(), strict=True))


def read_answer(path: PathLike, shape: tuple[int, int]) -> StoredAnswer:
    """Return the answer in `path`, which must be for a matrix of `shape`."""
    source = read_source(path)
    if not source.data.startswith(ZIP_SIGNATURES):
        raise source.make_error("this is not an answer file: see 'epra solve -o answer.npz'")
    arrays = load_arrays(source)
    version = arrays.get("format_version", np.array(FORMAT_VERSION))
    if version.shape != () or version.dtype.kind not in "iu" or version < 1:
        raise source.make_error("the answer file's format_version is damaged")
    if version > FORMAT_VERSION:
        raise source.make_error(
            f"the answer file has format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}: upgrade epra"
        )
    if not {"x", "y"} <= arrays.keys():
        raise source.make_error("this is not an answer file: it lacks x or y")
    vectors = {name: _flatten_vector(arrays[name]) for name in _DTYPE_KINDS if name in arrays}
    for name, vector in vectors.items():
        if vector.ndim != 1 or (vector.size and vector.dtype.kind not in _DTYPE_KINDS[name]):
            raise source.make_error(f"{name} is damaged: {vector.dtype} of shape {vector.shape}")
    m, n = shape
    for name, length in {"x": n, "y": m, "s": n}.items():
        if name in vectors and len(vectors[name]) != length:
            raise source.make_error(
                f"the answer is for another matrix: {name} has {len(vectors[name]):,} entries, "
                f"but the matrix is {m:,} x {n:,}"
            )
    try:
        vectors["free"] = as_free_mask(vectors.get("free"), n)
    except InputError as error:
        raise source.make_error(str(error)) from None
    exact = str(arrays["exact"]) if "exact" in arrays else None
    return StoredAnswer(**vectors, exact=exact if exact in EXACT_MODES else None)


def _flatten_vector(array: np.ndarray) -> np.ndarray:
    """Return a 1 x n or n x 1 `array`, as other programs store vectors, with one dimension."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array
