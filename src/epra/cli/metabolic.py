"""Find blocked reactions, unconserved metabolites and other faults of a metabolic model."""

import argparse
from dataclasses import fields

from epra.cli import DECIDED, NOT_DECIDED
from epra.cli.options import add_json_argument, add_solver_arguments, parse_solver_options
from epra.cli.output import print_json, select_attributes

_SWITCHES = {
    "--open-exchanges": "first remove the bounds of every exchange",
    "--unbalanced": "check the elements of each reaction, and find a few reactions without which "
    "every metabolite is conserved",
    "--ignore-constraints": "drop unsupported constraints, such as quadratic ones",
    "--loops": "find internal loops, and energy-generating cycles",
    "--producible": "find the metabolites that cannot be produced, or consumed",
    "--no-directions": "skip the directions of the reversible reactions",
    "--no-conservation": "do not look for unconserved metabolites",
    "--no-feasibility": "do not check whether a flux satisfies all bounds",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def add_ids(flag: str, kind: str, purpose: str, nargs: str = "+") -> None:
        parser.add_argument(flag, nargs=nargs, action="extend", metavar=kind, help=purpose)

    parser.add_argument("model", metavar="MODEL", help="SBML, COBRA JSON, YAML or .mat; - is stdin")
    add_ids("--why", "REACTION", "say what blocks these; with none, give the root causes", "*")
    add_ids("--exclude", "REACTION", "more reactions that need not conserve mass")
    add_ids("--massless", "ID", "metabolites without mass, such as photons")
    for flag, purpose in _SWITCHES.items():
        name = flag.removeprefix("--").removeprefix("no-").replace("-", "_")
        action = "store_false" if flag.startswith("--no-") else "store_true"
        parser.add_argument(flag, dest=name, action=action, help=purpose)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="write the model without its blocked reactions (.xml, .json), or a table (.csv)",
    )
    add_json_argument(parser)
    add_solver_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from epra.applications.metabolic import metabolic

    arguments = select_attributes(args, "open_exchanges ignore_constraints unbalanced why loops")
    arguments |= select_attributes(args, "producible directions conservation feasibility output")
    arguments.update(exclude=args.exclude or (), massless=args.massless or ())
    result = metabolic(args.model, **arguments, **parse_solver_options(args))
    if args.json:
        names = [field.name for field in fields(result) if field.name not in ("flux", "masses")]
        print_json({name: getattr(result, name) for name in names})
    else:
        print(result.summary())
    return NOT_DECIDED if result.is_guess else DECIDED
