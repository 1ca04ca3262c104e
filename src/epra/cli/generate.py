"""Write a seeded test matrix whose answer is known, as in: epra generate streets 1e6 -o A.mtx"""

from __future__ import annotations

import argparse
import inspect
import sys
from typing import TYPE_CHECKING, Any

from epra.cli import DECIDED
from epra.errors import InputError
from epra.messages import format_count

if TYPE_CHECKING:
    from epra.instances import Instance

KINDS = {
    "naive": "dense Gaussian entries",
    "controlled": "dense, with a known most interior point",
    "partition": "dense, with a planted partition",
    "sparse-controlled": "sparse, with a known most interior point",
    "sparse-partition": "sparse, with a planted partition",
    "streets": "a plane grid of one-way streets",
    "lattice": "a cubic grid of one-way arcs",
    "web": "a random digraph",
    "panel": "worker and firm effects, with free columns",
    "planted": "a half-and-half partition in a random matrix",
    "staircase": "a half-and-half partition in a banded matrix",
    "thin": "a kernel that only just meets the open orthant",
}
MODELS = {
    "power": "DC power flow over a day, with ramping and storage",
    "freight": "thirty commodities on one road network",
    "heat": "a heated solid on a cubic mesh",
    "tables": "a three-way table known by its margins",
    "factory": "a year of production, with a bill of materials",
    "words": "a linear rule that sorts texts; COLUMNS counts the texts",
    "pagerank": "PageRank on a web with hubs, as inequalities that are all tight",
    "masonry": "contact forces between grains in a box",
    "scan": "a porous solid known by its sums along nine directions",
    "traffic": "a city's trips from many origins, within its streets' capacities",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "\n\n".join(
        "\n".join([title, *(f"  {kind:19}{description}" for kind, description in kinds.items())])
        for title, kinds in (("kinds:", KINDS), ("feasible models, for 'epra lp':", MODELS))
    )
    add = parser.add_argument
    add(
        "kind",
        choices=KINDS | MODELS,
        type=_normalize_kind,
        metavar="KIND",
        help="one of the kinds below",
    )
    add("columns", type=float, metavar="COLUMNS", help="such as 5000 or 1e6; grids come near it")
    formats = ".mtx, .mtx.gz or .npz; for a model .mps or .lp"
    add("-o", "--output", required=True, metavar="FILE", help=formats)
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--rows", type=float, help="naive and controlled kinds (default: half the columns)")
    add("--small", type=float, help="controlled kinds: the size of most of x (default: 0.001)")
    add("--free", metavar="FILE", help="write the free columns, for 'solve --free @FILE'")
    add("--known", metavar="FILE", help="write what is known of the answer, as .npz")


def run(args: argparse.Namespace) -> int:
    from epra.instances import records
    from epra.storage import check_outputs

    check_outputs([args.output, args.free, args.known])
    if args.kind in MODELS:
        return _write_model(args)
    records.check_matrix_path(args.output)

    instance = _generate_instance(args)
    records.write_matrix(args.output, instance.A, comment=_format_command(args))
    if args.free is not None:
        records.write_column_indices(args.free, instance.free)
    elif instance.free.any():
        print("epra: this kind has free columns: add --free FILE to save them", file=sys.stderr)
    if args.known is not None:
        records.write_known_answer(args.known, instance)
    print(f"{args.output}: {_describe_instance(instance)}")
    return DECIDED


def _write_model(args: argparse.Namespace) -> int:
    from epra.io.models import Model, is_model_path, write_model

    for flag in ("free", "known"):
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} does not apply to {args.kind}")
    if not is_model_path(args.output):
        raise InputError(f"cannot write {args.output}: a model's name must end in .lp or .mps")
    system = _generate_instance(args).to_linear_system()
    for note in write_model(args.output, Model(system, name=args.kind), _format_command(args)):
        print(f"epra: {note}", file=sys.stderr)
    print(f"{args.output}: {_format_size(system.A, 'variable')}; feasible")
    return DECIDED


def _normalize_kind(text: str) -> str:
    return text.lower().replace("_", "-")


def _generate_instance(args: argparse.Namespace) -> Any:
    from epra import instances
    from epra.instances.records import require_integer

    generator = getattr(instances, args.kind.replace("-", "_"))
    parameters = inspect.signature(generator).parameters
    columns = require_integer(args.columns, "COLUMNS", 1)
    arguments: dict[str, float] = {"m": max(columns // 2, 1)} if "m" in parameters else {}
    for flag, name, value in (("--rows", "m", args.rows), ("--small", "small", args.small)):
        if value is not None:
            if name not in parameters:
                raise InputError(f"{flag} does not apply to {args.kind}")
            arguments[name] = value
    try:
        return generator(n=columns, seed=args.seed, **arguments)
    except InputError as error:
        raise InputError(f"cannot generate {args.kind}: {error}") from error


def _format_command(args: argparse.Namespace) -> str:
    """Return the command line that reproduces this instance."""
    words = ["epra", "generate", args.kind, f"{args.columns:.0f}", "--seed", str(args.seed)]
    if args.rows is not None:
        words += ["--rows", f"{args.rows:.0f}"]
    if args.small is not None:
        words += ["--small", repr(args.small)]
    return " ".join(words)


def _format_size(A: Any, column_noun: str) -> str:
    return ", ".join(map(format_count, (*A.shape, A.nnz), ("row", column_noun, "nonzero")))


def _describe_instance(instance: Instance) -> str:
    from epra.instances import wendel

    m, n = instance.A.shape
    size = _format_size(instance.A, "column")
    if instance.in_b is None or instance.in_n is None:
        return f"{size}; B is every column with probability {wendel(m, n):.3g}, or else none"
    facts = [f"|B| = {instance.in_b.sum():,}", f"|N| = {instance.in_n.sum():,}"]
    if instance.free.any():
        facts.append(f"{instance.free.sum():,} free")
    if instance.log_delta is not None:
        facts.append(f"log delta = {instance.log_delta:.6g}")
    return f"{size}; {', '.join(facts)}"
