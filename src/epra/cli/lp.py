"""Decide whether the constraints and bounds of an MPS or LP file are feasible.

An infeasible model gets an irreducible infeasible subsystem (IIS), and on request disjoint IISs or
a repair. A feasible one gets a point of its relative interior and its implicit equalities: the
inequalities and bounds that are tight in every solution. The status is that of the linear
relaxation, but rounding may refute an integer model too. Both statuses exit with 0.
"""

from __future__ import annotations

import argparse
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any

from epra.cli import DECIDED, NOT_DECIDED, output
from epra.cli.options import add_json_argument, add_solver_arguments, parse_solver_options
from epra.cli.output import select_attributes
from epra.progress import print_line, show_phase

if TYPE_CHECKING:
    from epra.applications.linear import Feasibility

_SERIAL_QUERIES = "conflicts repair keep only why unbounded centre reduce output"
_JSON_KEYS = """status feasible message notes proof misses shortfall in_doubt exact irreducible
    conflicts rest_feasible repair repairable repair_is_least repair_cost repair_cost_bound keep
    only why left_out integer_feasible integer_steps integer_conflict unbounded ray centre dimension
    output"""
_SWITCHES = {
    "--conflicts": "find further, disjoint IISs, until the remainder is feasible",
    "--repair": "find the minimum relaxation of the bounds that is feasible",
    "--unbounded": "decide whether the objective is unbounded, and find a sparse improving ray",
    "--centre": "make the point the analytic centre, and find the dimension of the feasible set",
    "--verdict-only": "stop at the first verified point or Farkas certificate, and explain nothing",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    patterns: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "PATTERN"}
    add = parser.add_argument
    add("model", metavar="MODEL", help="an MPS or LP file, compressed or not; - for standard input")
    add = parser.add_argument_group("queries").add_argument
    text = "let each constraint and bound be violated by this much (default: its rounding error)"
    add("--tolerance", type=float, metavar="NUMBER", help=text)
    for flag, text in _SWITCHES.items():
        add(flag, action="store_true", help=text)
    add("--keep", **patterns, help="rows and variables not to relax; * and ? are wildcards")
    add("--only", **patterns, help="the only rows and variables that the repair may relax")
    text = "multiply the cost of relaxing these; of several that match, the last applies"
    patterns["metavar"] = "PATTERN=NUMBER"
    add("--weight", **patterns, type=_parse_weight, help=text)
    add("--why", metavar="NAME", help="find the few bounds that keep this row or variable tight")
    group = parser.add_argument_group("output options")
    add = group.add_argument
    text = (
        "save the IIS, or with --repair the repaired model, as .lp or .mps; or each row and "
        "variable, with its bounds, value and multipliers, as .csv"
    )
    add("-o", "--output", metavar="FILE", help=text)
    text = "with -o, save the model with its implicit equalities as equations"
    add("--reduce", action="store_true", help=text)
    add("--plot", metavar="FILE", help="draw slacks, multipliers and rounds as .png, .svg or .pdf")
    add_json_argument(group)
    add_solver_arguments(parser)
    text = "distribute the model over the ranks of mpiexec; PETSc's own options may follow"
    parser.add_argument("--distributed", action="store_true", help=text)


def _parse_weight(text: str) -> tuple[str, float]:
    pattern, _, number = text.rpartition("=")
    with suppress(ValueError):
        if pattern:
            return pattern, float(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not PATTERN=NUMBER, such as 'demand*=10'")


def run(args: argparse.Namespace) -> int:
    if args.distributed:
        return _run_distributed(args)
    settings = parse_solver_options(args)
    _check_outputs(args)
    from epra.applications.linear import feasible
    from epra.applications.linear.output import convert_to_partition
    from epra.io.models import read_model
    from epra.io.plot import write_plot

    with show_phase("reading", settings["progress"]) as set_fraction:
        model = read_model(args.model, set_fraction)
    weights: dict[str, float] = {}
    for pattern, weight in args.weight or []:
        weights.pop(pattern, None)  # a repeated pattern moves to the end
        weights[pattern] = weight

    def report_infeasibility(is_feasible: bool) -> None:
        """Print the status early, since explaining a large model can take many times as long."""
        if not (is_feasible or args.json or args.verdict_only or model.system.is_small):
            goal = f"{'a repair and ' * args.repair}a short conflict"
            print_line(f"Infeasible. Looking for {goal} ...", sys.stdout)

    query = select_attributes(args, f"{_SERIAL_QUERIES} verdict_only tolerance")
    result = feasible(model, weights=weights, on_verdict=report_infeasibility, **query, **settings)
    if args.plot is not None:
        legend = "a column for each inequality, x its slack, s its multiplier"
        title = f"{output.format_plot_title(args.model)}: {legend}"
        write_plot(args.plot, convert_to_partition(result), title)
    if args.json:
        output.print_json(_convert_result(result))
    else:
        output.print_summary(result.summary(), result.output, args.plot)
    requested = {"feasible": True, "repairable": args.repair}
    requested |= select_attributes(args, "unbounded centre")
    is_undecided = any(requested[name] and getattr(result, name) is None for name in requested)
    return NOT_DECIDED if is_undecided else DECIDED


def _run_distributed(args: argparse.Namespace) -> int:
    """Run the command on every rank. Only the root prints."""
    from mpi4py import MPI

    from epra.applications.linear import distributed
    from epra.backends.mpi.communicator import open_communicator
    from epra.solver.distributed import parse_distributed_settings

    with open_communicator(MPI.COMM_WORLD) as comm:
        with comm.synchronize_errors():
            serial_arguments = select_attributes(args, f"{_SERIAL_QUERIES} weight plot")
            distributed.reject_serial_arguments(serial_arguments)
            options = parse_solver_options(args)
            if comm.is_root:
                _check_outputs(args)
        settings = parse_distributed_settings(options, comm)
        query = args.model, args.tolerance, args.verdict_only
        result = distributed.decide_distributed_file(*query, settings, None, comm)
        documents = comm.mpi.gather(_convert_result(result)) if args.json else None
        with comm.synchronize_errors():
            if documents:
                output.print_json(_merge_documents(documents))
            elif not args.json:
                print(result.summary())
            sys.stdout.flush()  # before another rank's exit code makes the launcher end this one
    return NOT_DECIDED if result.is_guess else DECIDED


def _merge_documents(documents: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge the JSON documents of all ranks, with each list in the order of a serial run."""
    sort_keys = {
        "implicit_equalities": lambda item: item["kind"],
        "proof": lambda item: -item["multiplier"],
        "misses": lambda item: -item["amount"],
        "in_doubt": lambda _: 0,
    }
    merged = documents[0]
    for name, sort_key in sort_keys.items():
        if merged[name] is not None:
            merged[name] = sorted((item for part in documents for item in part[name]), key=sort_key)
    if merged["x"] is not None:
        merged["x"] = {name: value for part in documents for name, value in part["x"].items()}
    return merged


def _check_outputs(args: argparse.Namespace) -> None:
    from epra.applications.linear.output import validate_output_path
    from epra.io.plot import check_plot_path
    from epra.storage import check_outputs

    check_outputs([args.output, args.plot, args.checkpoint], [args.model])
    if args.output is not None:
        validate_output_path(args.output, [])
    if args.plot is not None:
        check_plot_path(args.plot)


def _convert_result(result: Feasibility) -> dict[str, Any]:
    document = {key: _drop_indices(getattr(result, key)) for key in _JSON_KEYS.split()}
    document.update(implicit_equalities=None, pinned=None, x=None)
    if result.feasible is not None and (equalities := result.implicit_equalities) is not None:
        names = [select_attributes(item, "name kind side") for item in equalities]
        document.update(implicit_equalities=names, pinned=result.pinned)
    if result.x is not None:
        document["x"] = dict(zip(result.variable_names, result.x.tolist(), strict=True))
    return document | output.convert_certificate(result.certificate) | {"stats": result.stats}


def _drop_indices(value: Any) -> Any:
    """Convert the records in `value` to dicts without `index`: JSON identifies them by name."""
    if is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in fields(value) if f.name != "index"}
    return list(map(_drop_indices, value)) if isinstance(value, list) else value
