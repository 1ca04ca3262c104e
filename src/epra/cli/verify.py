"""Check that the x and y of an answer file prove its B and N for a matrix."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from epra.cli import DECIDED, NOT_DECIDED, options
from epra.cli.output import convert_certificate, print_json, select_attributes
from epra.errors import InputError
from epra.messages import format_count, format_exact_message, format_list

if TYPE_CHECKING:
    import scipy.sparse as sp

    from epra.arrays import Mask
    from epra.io.answer import StoredAnswer
    from epra.result import Certificate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_matrix_arguments(parser, free_default="those in the answer file")
    parser.add_argument("answer", metavar="ANSWER", help="the .npz file from 'epra solve -o'")
    options.add_setting_argument(parser, "exact")
    options.add_json_argument(parser)


def run(args: argparse.Namespace) -> int:
    if [*options.list_input_paths(args), args.answer].count("-") > 1:
        raise InputError("only one file can come on standard input")
    from epra.io.answer import read_answer
    from epra.solver import verify

    problem, notes = options.load_matrix(args)
    A = problem.matrix
    answer = read_answer(args.answer, A.shape)
    free = answer.free
    if args.free is not None:
        free = options.parse_free_columns(args.free, A.shape[1], problem.column_names)
    certificate = verify(A, answer.x, answer.y, free, args.exact)
    if certificate.ok and (reason := _find_false_claim(A, answer, free, certificate.exact)):
        certificate = replace(certificate, ok=False, exact=False, reason=reason)
    if args.json:
        document = select_attributes(certificate, "ok exact reason") | convert_certificate(
            certificate
        )
        print_json(document | {"free": free.nonzero()[0], "notes": notes})
    else:
        _print_report(certificate, replace(answer, free=free), notes, args.exact)
    return DECIDED if certificate.ok else NOT_DECIDED


def _find_false_claim(A: sp.csr_array, answer: StoredAnswer, free: Mask, is_exact: bool) -> str:
    """Return a claim of the file that its x and y do not prove, or ""."""
    import numpy as np

    from epra.solver.exact import compute_dual_tolerances
    from epra.validation import as_matrix
    from epra.verification.certificate import TOLERANCE

    in_b, in_n = ~free & (answer.x > 0), ~free & (answer.x == 0)
    for name, claimed, proved in (("B", answer.B, in_b), ("N", answer.N, in_n)):
        if claimed is not None and not np.array_equal(np.sort(claimed), np.flatnonzero(proved)):
            return f"the file's {name} is not the one that its x and y prove"
    if answer.s is not None:
        y = answer.y.astype(float)
        with np.errstate(all="ignore"):
            tolerances = TOLERANCE * (abs(A).T @ np.abs(y))
            if is_exact:
                tolerances = compute_dual_tolerances(as_matrix(A), y)
            is_close = np.abs(answer.s - A.T @ y) <= 2 * tolerances
        if not is_close.all():
            return "the file's s is not A'y"
    return ""


def _print_report(
    certificate: Certificate, answer: StoredAnswer, notes: list[str], exact_mode: str
) -> None:
    if certificate.ok:
        x = answer.x[~answer.free]
        sizes = f"B has {format_count(int((x > 0).sum()), 'column')} and N has {(x == 0).sum():,}"
        print(f"Verified: x and y prove that {sizes}.")
    else:
        print(f"Not verified: {certificate.reason}.")
    if certificate.exact:
        print(f"Proved exactly. {format_exact_message(exact_mode)}", *notes)
    elif answer.exact and not exact_mode:
        print(f"The file claims an exact proof, which only --exact {answer.exact} checks.")
    if len(free := answer.free.nonzero()[0]):
        print(f"Taken as free: {format_count(len(free), 'column')} ({format_list(free)}).")
    print(
        f"Relative errors: {certificate.primal_error:.1e} in A x = 0, "
        f"{certificate.dual_error:.1e} in A'y = 0 outside N.\n"
        f"Margins: {certificate.primal_margin:.1e} for x on B, "
        f"{certificate.dual_margin:.1e} for A'y on N."
    )
