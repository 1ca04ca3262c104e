"""The `epra` command.

A subcommand is a module of this package with `add_arguments(parser)` and `run(args) -> int`, and a
line in COMMANDS. Its docstring is its help. It imports numpy and the like only inside `run`, so
that `--help` comes at once.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from epra import __version__
from epra.errors import InputError, MissingExtraError
from epra.messages import use_flag_syntax
from epra.resources import guard_imports

DECIDED, NOT_DECIDED, BAD_INPUT = 0, 1, 2
INTERRUPTED, BROKEN_PIPE = 130, 141  # as a shell reports the two signals

COMMANDS = {
    "solve": "find B and N for a matrix, with the x and y that prove them",
    "verify": "check a saved answer against its matrix",
    "separation": "find the separated rows of a Poisson or logit regression",
    "generate": "write a seeded test matrix whose answer is known",
    "lp": "decide whether an MPS or LP model is feasible, and find its implicit equalities",
    "metabolic": "find blocked reactions and unconserved metabolites in a metabolic model",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # users' names may not fit the locale
    try:
        with guard_imports():
            code = _dispatch(list(sys.argv[1:] if arguments is None else arguments))
        if sys.stdout is not None:
            sys.stdout.flush()
        return code
    except (InputError, MissingExtraError) as error:
        return _report_error(str(error), BAD_INPUT)
    except MemoryError:
        return _report_error("out of memory", NOT_DECIDED)
    except KeyboardInterrupt:
        return _report_error("interrupted", INTERRUPTED)
    except BrokenPipeError:
        _discard_stdout()
        return BROKEN_PIPE
    except OSError as error:
        _discard_stdout()
        return _report_error(str(error), BAD_INPUT)


def _dispatch(arguments: list[str]) -> int:
    if "--distributed" in arguments:  # before parsing, so that only one rank reports a bad flag
        arguments = import_module("epra.cli.distributed").initialize_mpi(arguments)
    parser = argparse.ArgumentParser(
        prog="epra",
        description="Find where x >= 0 with A x = 0 can be positive, with a proof.",
        epilog="'epra COMMAND --help' lists a command's options. "
        "Exit codes: 0 decided, 1 not decided, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"epra {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # An abbreviated flag would stop working as soon as a similar flag was added.
        subparser = subparsers.add_parser(name, help=summary, allow_abbrev=False)
        if arguments[:1] == [name]:
            module = import_module(f"epra.cli.{name}")
            subparser.description = module.__doc__
            module.add_arguments(subparser)
    if not arguments:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        args = parser.parse_args(arguments)
    except SystemExit as error:
        return int(error.code or 0)
    with use_flag_syntax():
        return int(import_module(f"epra.cli.{arguments[0]}").run(args))


def _report_error(message: str, code: int) -> int:
    print(f"epra: {message}", file=sys.stderr)
    return code


def _discard_stdout() -> None:
    """Prevent a second error when Python flushes an unwritable stdout on exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
