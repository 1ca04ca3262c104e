"""Split the columns of A into B, where some x >= 0 with A x = 0 is positive, and N, where some
s = A'y >= 0 is, and find the x and y that prove it."""

from __future__ import annotations

import argparse
import signal
from dataclasses import replace

from epra.cli import DECIDED, NOT_DECIDED, options, output
from epra.progress import show_phase


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_matrix_arguments(parser, free_default="none")
    group = parser.add_argument_group("output options")
    group.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        action="append",
        default=[],
        help="save the answer and its proof as .npz, or a row for each column as .csv; "
        "may be given twice",
    )
    group.add_argument(
        "--plot", metavar="FILE", help="draw x, s and the progress as .png, .svg or .pdf"
    )
    options.add_json_argument(group)
    options.add_solver_arguments(parser)
    parser.add_argument(
        "--distributed",
        action="store_true",
        help="spread a Matrix Market or PETSc binary file over the ranks of mpiexec; PETSc's own "
        "options, such as -ksp_view, may follow",
    )


def run(args: argparse.Namespace) -> int:
    if args.distributed:
        from epra.cli.distributed import run_solve

        return run_solve(args)
    settings = options.parse_solver_options(args)
    output.check_answer_paths(args)
    from epra.interrupts import use_signal_handler
    from epra.io.plot import write_plot
    from epra.solver import solve

    with show_phase("reading", settings["progress"]):
        problem, notes = options.load_matrix(args)
    A, names = problem.matrix, problem.column_names
    free = options.parse_free_columns(args.free, A.shape[1], names)
    result = replace(solve(A, free, **settings), _names=names)
    result.notes.extend(notes)
    # A first Ctrl-C here would lose the answer and save little time. A second one aborts.
    with use_signal_handler(signal.SIGINT, _restore_interrupt_handler):
        for path in args.output:
            result.save(path)
        if args.plot is not None:
            write_plot(args.plot, result, output.format_plot_title(args.matrix))
    if args.json:
        output.print_json(output.convert_result(result))
    else:
        output.print_summary(result.summary(), *args.output, args.plot)
    return NOT_DECIDED if result.is_guess else DECIDED


def _restore_interrupt_handler(*_: object) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
