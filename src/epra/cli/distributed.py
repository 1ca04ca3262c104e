"""`epra solve --distributed`: every rank runs the command, and only the first one prints."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from epra.cli import DECIDED, NOT_DECIDED
from epra.cli.options import parse_solver_options
from epra.cli.output import check_answer_paths, convert_result, print_json, print_summary
from epra.errors import InputError, MissingExtraError, import_extra
from epra.messages import MAX_LIST_ITEMS
from epra.settings import Settings

if TYPE_CHECKING:
    from epra.arrays import Indices, Mask
    from epra.backends.mpi.communicator import MpiCommunicator
    from epra.result import Result

_PETSC_OPTION = re.compile(r"-[a-z][a-z0-9]*_\w+|-info")  # epra's have two dashes, or one letter
_OPTION = re.compile(r"-[-a-zA-Z]")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")  # as launchers set them


def initialize_mpi(arguments: list[str]) -> list[str]:
    """Start MPI and PETSc, and return the `arguments` that are not PETSc options."""
    epra_options, petsc_options = split_options(arguments)
    try:
        MPI = import_extra("mpi4py.MPI", "mpi", "--distributed")
        petsc4py = import_extra("petsc4py", "mpi", "--distributed")
    except MissingExtraError:
        if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
            sys.exit(0)  # failing now would end the first rank before it has said why
        raise
    if MPI.COMM_WORLD.rank:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    # PETSc's handler would answer SIGTERM and a closed pipe with a page of text from every rank.
    petsc4py.init(["epra", "-no_signal_handler", *petsc_options])
    return epra_options


def split_options(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Return epra's and PETSc's arguments. A non-option after a PETSc option is its value."""
    epra_options: list[str] = []
    petsc_options: list[str] = []
    for previous, word in zip(["", *arguments], arguments, strict=False):
        is_value = _PETSC_OPTION.fullmatch(previous) and not _OPTION.match(word)
        (petsc_options if is_value or _PETSC_OPTION.fullmatch(word) else epra_options).append(word)
    return epra_options, petsc_options


def run_solve(args: argparse.Namespace) -> int:
    from mpi4py import MPI

    from epra.backends.mpi.communicator import open_communicator
    from epra.backends.mpi.io import read_distributed_matrix, read_free_mask
    from epra.solver.distributed import require_distributable, solve_distributed

    with open_communicator(MPI.COMM_WORLD) as comm:
        with comm.synchronize_errors():
            settings = Settings(**parse_solver_options(args))
            require_distributable(settings, comm.size)
            if comm.is_root:
                _check_arguments(args)
        A = read_distributed_matrix(args.matrix, comm)
        free = read_free_mask(args.free or [], A)
        result = solve_distributed(A, free, settings, None)
        for path in args.output:
            _write_answer(path, result, free, comm)
        if args.json:
            _print_json(convert_result(result), comm)
        else:
            sets: Any = {
                "B": _SetPreview.gather(result.B, comm),
                "N": _SetPreview.gather(result.N, comm),
            }
            with comm.synchronize_errors():
                print_summary(replace(result, **sets).summary(), *args.output)
        with comm.synchronize_errors():
            sys.stdout.flush()  # before another rank's exit code makes the launcher end this one
    return NOT_DECIDED if result.is_guess else DECIDED


def _check_arguments(args: argparse.Namespace) -> None:
    if args.plot is not None or any(path.lower().endswith(".csv") for path in args.output):
        raise InputError("a distributed solve writes no plot and no table: save the answer as .npz")
    if args.variable is not None:
        raise InputError("only MATLAB and .npz files have variables: leave out --variable")
    check_answer_paths(args)


def _write_answer(path: str, result: Result, free: Mask, comm: MpiCommunicator) -> None:
    from epra.io.answer import build_answer_metadata
    from epra.storage import write_archive

    sets = {"B": result.B.astype("int64"), "N": result.N.astype("int64")}
    vectors: dict[str, Any] = {**sets, "free": free, "x": result.x, "y": result.y, "s": result.s}
    write_archive(path, build_answer_metadata(result), vectors, comm)


def _print_json(document: dict[str, Any], comm: MpiCommunicator) -> None:
    """Print `document`, streaming its distributed B and N in chunks."""
    from epra.storage import drain_on_exit

    sets = {name: comm.gather_chunks(document.pop(name)) for name in ("B", "N")}
    with comm.synchronize_errors(), drain_on_exit(sets.values()):
        with redirect_stdout(io.StringIO()) as buffer:
            print_json(document)
        sys.stdout.write(buffer.getvalue().rstrip().removesuffix("}"))
        for name, chunks in sets.items():
            sys.stdout.write(f', "{name}": [')
            for index, chunk in enumerate(chunks):
                separator = ", " if index else ""
                sys.stdout.write(separator + ", ".join(map(str, chunk.tolist())))
            sys.stdout.write("]")
        print("}")


@dataclass(frozen=True)
class _SetPreview:
    """The size and the first members of a distributed set, which is all that a summary shows."""

    size: int
    first: list[int]

    @classmethod
    def gather(cls, local_indices: Indices, comm: MpiCommunicator) -> _SetPreview:
        chunks = comm.gather_chunks(local_indices[:MAX_LIST_ITEMS])
        first = [member for chunk in chunks for member in chunk.tolist()]
        return cls(int(comm.allreduce_sum(len(local_indices))), first)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: slice) -> list[int]:
        return self.first[key]
