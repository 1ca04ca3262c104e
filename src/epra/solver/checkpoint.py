"""Checkpoints: a JSON header and named vectors in an .npz file, saved periodically.

Format 1 holds a method's state in the caller's scaling and order, so any number of ranks can resume
it. Format 2 is written if presolve removed anything. It also holds the solutions of the completed
blocks, and resuming repeats presolve, which is fast and deterministic.

The header has a fingerprint of the problem that is independent of the partition over ranks. It
detects a wrong file, not a forged one, and its definition must never change.
"""

import json
import os
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from epra.arrays import Indices, Mask, Vector
from epra.backends.protocol import Backend
from epra.errors import InputError
from epra.matrix import Communicator, Matrix
from epra.methods.protocol import Candidate, Method
from epra.monitor import Monitor
from epra.native import Doubles, Int64s, kernel
from epra.presolve.decomposition import Block
from epra.presolve.scaling import ScaleFactors
from epra.result import Status
from epra.settings import BASIC_PROCEDURES, Settings
from epra.storage import check_output, read_archive_text, read_archive_vector, write_archive

Header = dict[str, Any]
FULL_FORMAT, PRESOLVED_FORMAT = 1, 2
_HEADER_KEY, _DESCRIPTION = "epra_checkpoint", "an epra checkpoint"
_FIELDS: dict[int, dict[str, type]] = {
    FULL_FORMAT: {"rounds": int},
    PRESOLVED_FORMAT: {"rounds": int, "reduction": str, "balance": bool, "block": int},
}
# Products of signed integers of HASH_BITS sum exactly, and so in any order, even in a row of 2³¹
# entries. Each pass fails to detect a changed entry with probability 2⁻¹⁹.
HASH_BITS, HASH_PASSES = 19, 3
# The first iteration is saved. The interval to the next save is this multiple of the last one's
# duration, so that saving costs about 3% of a run on any disk.
SAVE_INTERVAL_RATIO, MIN_SAVE_INTERVAL_SECONDS = 30, 1.0


class Checkpoint:
    """The checkpoint of one problem and kind of method. Any other file at its path is rejected."""

    def __init__(
        self, A: Matrix, free: Mask, settings: Settings, monitor: Monitor, backend: Backend[Any]
    ) -> None:
        assert settings.checkpoint is not None
        self._path, self._balance = settings.checkpoint, settings.balance
        self._shape, self._comm, self._monitor, self._backend = A.shape, A.comm, monitor, backend
        method = "the paper's method" if settings.method in BASIC_PROCEDURES else "newton"
        self._identity = {"problem": compute_fingerprint(A, free, A.comm), "method": method}
        with A.comm.synchronize_errors():
            header = self._read_header() if A.comm.is_root else None
        self._saved: Header | None = A.comm.broadcast(header)  # until its state is restored
        self._format: Header = {"version": FULL_FORMAT}
        self.block_solutions: list[Candidate] = []
        self._is_written, self._next_save_time = self._saved is not None, 0.0

    def adapt_settings(self, settings: Settings) -> Settings:
        """Return the settings under which the pipeline reaches the saved state, if there is one."""
        if self._saved is None:
            return settings
        if self._saved["version"] == FULL_FORMAT:
            return replace(settings, presolve=False)
        if not self._backend.resumes_blocks:
            self._ignore_saved("it holds a presolved state, which MPI ranks cannot resume")
            return settings
        self._balance = self._saved["balance"]
        return replace(settings, presolve=True, balance=self._balance)

    def begin_blocks(self, blocks: Sequence[Block[Any]]) -> list[Candidate]:
        """Record the presolved `blocks`, and return the saved solutions of the leading ones."""
        if [block.A.shape for block in blocks] != [self._shape]:
            self._format = {"version": PRESOLVED_FORMAT, "reduction": _hash_blocks(blocks)}
            self._format["balance"] = self._balance
        if self._saved is not None and self._saved["reduction"] != self._format.get("reduction"):
            self._ignore_saved("it was saved after a different presolve than this release's")
        if self._saved is None:
            return []
        self._monitor.stats.resumed_rounds = self._saved["rounds"]
        solutions = []
        for k, block in enumerate(blocks[: self._saved["block"]]):
            x = self._read_vector(f"block{k}.x", len(block.columns))
            y = self._read_vector(f"block{k}.y", len(block.rows))
            solutions.append(Candidate(x, y, ~block.free & (x == 0)))
        return solutions

    def discard_blocks(self) -> None:
        self._saved, self._format, self.block_solutions = None, {"version": FULL_FORMAT}, []

    def begin_method(self, factors: ScaleFactors, block: Block[Any] | None) -> None:
        """Record the exact map from the state on `block`, or on A, to the caller's coordinates."""
        rows, columns = (slice(None),) * 2 if block is None else map(_rank_indices, block[2:])
        self._transforms = {
            "like_x": (factors.columns, columns),
            "like_s": (1 / factors.columns, columns),
            "like_y": (factors.rows, rows),
        }

    def restore_method(self, method: Method, xp: ModuleType) -> None:
        saved, self._saved = self._saved, None
        if saved is None:
            return
        state = method.save_state()
        if saved["numbers"].keys() != state.scalars.keys():
            raise self._make_damage_error("its scalars are not this method's")
        for group, (factor, order) in self._transforms.items():
            for name in (vectors := getattr(state, group)):
                stored = self._read_vector(f"{group}.{name}", len(factor))
                vectors[name] = xp.asarray(stored[order] / factor)
        method.restore_state(replace(state, scalars=saved["numbers"]))
        self._monitor.stats.resumed_rounds = saved["rounds"]

    def save_if_due(self, method: Method) -> None:
        if self._comm.allreduce_max(self._monitor.elapsed_seconds - self._next_save_time) >= 0:
            self._save_method(method)

    def save_final(self, method: Method, status: Status) -> None:
        """Save an incomplete run. The last state of a complete one may be too extreme to resume."""
        if not (status in (Status.SOLVED, Status.STALLED) and self._is_written):
            self._save_method(method)

    def close(self) -> None:
        if not self._is_written and self._format["version"] == PRESOLVED_FORMAT:
            self._write({}, {})

    def _save_method(self, method: Method) -> None:
        state, vectors = method.save_state(), {}
        for group, (factor, order) in self._transforms.items():
            for name, vector in getattr(state, group).items():
                vectors[f"{group}.{name}"] = stored = np.empty(len(vector))
                stored[order] = self._backend.to_host(vector) * factor
        self._write(state.scalars, vectors)

    def _write(self, scalars: dict[str, float], vectors: dict[str, Vector]) -> None:
        start, stats = self._monitor.elapsed_seconds, self._monitor.stats
        header = self._identity | self._format
        header |= {"rounds": stats.resumed_rounds + stats.rounds, "numbers": scalars}
        if header["version"] == PRESOLVED_FORMAT:
            header["block"] = len(self.block_solutions)
            for k, (x, y, _) in enumerate(self.block_solutions):
                vectors |= {f"block{k}.x": x, f"block{k}.y": y}
        try:
            write_archive(self._path, {_HEADER_KEY: json.dumps(header)}, vectors, self._comm)
            self._is_written = True
        except InputError as error:  # a full disk must not lose the result
            self._monitor.add_note(f"The solve continued without its checkpoint: {error}.")
        now = self._monitor.elapsed_seconds
        interval = max(SAVE_INTERVAL_RATIO * (now - start), MIN_SAVE_INTERVAL_SECONDS)
        self._next_save_time = now + interval

    def _read_vector(self, name: str, length: int) -> Vector:
        return read_archive_vector(self._path, name, length, self._comm, _DESCRIPTION)

    def _read_header(self) -> Header | None:
        check_output(self._path)
        if not os.path.exists(self._path) or not os.path.getsize(self._path):
            return None
        text = read_archive_text(self._path, _HEADER_KEY, _DESCRIPTION)
        try:
            header = dict(json.loads(text))
            if fields := _FIELDS.get(header["version"]):
                header |= {key: kind(header[key]) for key, kind in fields.items()}
                header["numbers"] = {key: float(value) for key, value in header["numbers"].items()}
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
            raise self._make_damage_error(error) from error
        if not fields:
            cause = f"has format {header['version']}, which this release of epra cannot read"
        elif header.get("problem") != self._identity["problem"]:
            cause = "belongs to another matrix, or to other free columns"
        elif header.get("method") != (method := self._identity["method"]):
            cause = f"was saved by {header.get('method')}, and this run uses {method}"
        else:
            return header
        raise InputError(f"{self._path}: the checkpoint {cause}; delete it or name another file")

    def _make_damage_error(self, cause: object) -> InputError:
        return InputError(f"{self._path}: not {_DESCRIPTION}, or a damaged one ({cause})")

    def _ignore_saved(self, reason: str) -> None:
        self._saved = None
        self._monitor.add_note(f"The solve started afresh, and not from {self._path}: {reason}.")


def _rank_indices(indices: Indices) -> Indices:
    """Return the position of each of the distinct `indices` in their sorted order."""
    is_present = np.zeros(indices.max(initial=-1) + 1, bool)
    is_present[indices] = True
    return np.cumsum(is_present)[indices] - 1


def _hash_blocks(blocks: Sequence[Block[Any]]) -> str:
    checksum = 0
    for A, *labels in blocks:
        for array in (A.by_row.indptr, A.by_row.indices, A.by_row.data, *labels):
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return f"{len(blocks)}-{checksum:08x}"


@kernel
def _compute_small_hashes(size: int, words: Int64s, salt: int, bits: int, out: Doubles) -> None: ...


@kernel
def _update_hashes(size: int, words: Int64s, state: Int64s) -> None: ...


def compute_fingerprint(A: Matrix, free: Mask, comm: Communicator) -> str:
    """Return the shape, a hash of all entries with their indices, and a hash of `free`."""
    words: Indices
    words, columns = (comm.compute_offset(n) + np.arange(n, dtype=np.int64) for n in A.shape)
    for salt in range(1, HASH_PASSES + 1):
        hash_values = partial(_hash_values, salt=salt)
        sums = A.map_values(hash_values).matvec(hash_values(columns)).astype(np.int64)
        _update_hashes(len(words), sums, words := _mix_words(words))
    m, n = (int(comm.allreduce_sum(size)) for size in A.shape)
    entry_hash, free_hash = _sum_words(words, comm), _sum_words(_mix_words(columns[free]), comm)
    return f"{m}x{n}-{entry_hash:016x}-{free_hash:016x}"


def _hash_values(values: np.ndarray, salt: int) -> Vector:
    words = np.ascontiguousarray(values).view(np.int64)
    _compute_small_hashes(len(words), words, salt, HASH_BITS, out := np.empty(len(words)))
    return out


def _mix_words(words: Indices) -> Indices:
    _update_hashes(len(words), words, state := np.zeros_like(words))
    return state


def _sum_words(words: Indices, comm: Communicator) -> int:
    """Return the global sum modulo 2⁶⁴, reduced in halves that a float represents exactly."""
    high, low = divmod(int(words.view(np.uint64).sum()), 2**32)
    return (int(comm.allreduce_sum(high)) * 2**32 + int(comm.allreduce_sum(low))) % 2**64
