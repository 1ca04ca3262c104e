"""Find the separated rows of a regression: those that keep its estimates from existing. Say which
coefficients diverge, why, and what to leave out. Rows count from 0, in the file's order."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from epra.cli import DECIDED, NOT_DECIDED
from epra.cli.options import add_json_argument, add_solver_arguments, parse_solver_options
from epra.cli.output import convert_certificate, print_json, select_attributes
from epra.errors import InputError
from epra.progress import show_phase

if TYPE_CHECKING:
    from epra.applications.separation import Separation
    from epra.applications.separation.result import Equation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    multiple: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add("data", metavar="DATA", help="a CSV, Parquet, Stata, Excel or R file, or - for stdin")
    add("--formula", help="the model, such as 'y ~ a*b + C(g) | exporter^year + pair'")
    add("--y", metavar="COLUMN", help="in place of a formula: the outcome")
    add("--x", **multiple, metavar="COLUMN", help="the regressors")
    add("--fe", **multiple, metavar="COLUMN", help="the fixed effects, such as g, a:b or g[x]")
    add("--family", help="poisson (the default), logit, probit, cloglog, binomial or multinomial")
    add("--trials", metavar="COLUMN", help="of a binomial outcome: a column, or one number")
    add("--weights", metavar="COLUMN", help="rows of weight 0 are left out")
    add("--event", metavar="VALUE", help="which of the outcome's two values counts as 1")
    add("--reference", metavar="VALUE", help="the base category of a multinomial outcome")
    add("--no-intercept", dest="intercept", action="store_false", help="leave out the intercept")
    add("--no-explain", dest="explain", action="store_false", help="find only the rows")
    add("--sheet", metavar="NAME", help="a workbook's sheet, or an R workspace's data frame")
    add("-o", "--output", metavar="FILE", help="write the table again, with one more column")
    add("--column", metavar="NAME", help="its name (default: separated, if that is not taken)")
    add_json_argument(parser)
    add = parser.add_argument_group("text files").add_argument
    add(
        "--missing", **multiple, metavar="TEXT", help="cells that mean a missing value, such as -99"
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="such as cp1250 (default: detected)")
    add_solver_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from epra.applications.separation import separation
    from epra.applications.separation.syntax import split_formula
    from epra.io.tables import TextOptions, read_table
    from epra.io.tables.writer import check_new_column, find_unused_name, write_with_column
    from epra.storage import check_output

    settings = parse_solver_options(args)
    if (args.formula is None) == (args.y is None) or (args.formula and (args.x or args.fe)):
        raise InputError("state the model either with --formula, or with --y, --x and --fe")
    known_name = args.y if args.formula is None else split_formula(args.formula).known_name
    has_output = args.output is not None
    if has_output:
        check_output(args.output, [args.data, args.checkpoint])
    options = TextOptions(args.encoding, args.decimal, tuple(args.missing), known_name, args.sheet)
    with show_phase("reading", settings["progress"]):
        table = read_table(args.data, options)
    column = find_unused_name(table, "separated") if args.column is None else args.column
    if has_output:
        check_new_column(table, args.output, column)
    model = select_attributes(args, "y formula family intercept trials weights event reference")
    model.update(x=args.x or None, fe=args.fe or None, explain=args.explain)
    result = separation(table, **model, **settings)
    # A column in a table cannot say that it is a guess.
    if has_output and not result.is_guess:
        write_with_column(table, args.output, column, _build_flag_column(result))
    if args.json:
        print_json(_convert_result(result))
    else:
        print(result.summary())
        if has_output:
            wrote = f"Wrote {args.output}, with the new column {column!r}."
            print(f"Did not write {args.output}." if result.is_guess else wrote)
    return NOT_DECIDED if result.is_guess else DECIDED


def _build_flag_column(result: Separation) -> list[bool | None]:
    flags: list[bool | None] = [False] * result.rows
    for rows, flag in ((result.separated, True), (result.missing, None)):
        for row in rows.tolist():
            flags[row] = flag
    return flags


def _convert_result(result: Separation) -> dict[str, Any]:
    from epra.applications.separation.result import format_level

    document = select_attributes(result, "status message family rows separated missing complete")
    document |= select_attributes(result, "exact drop explanations weightless notes")
    document |= _convert_equation(result)
    if result.categories is not None:
        categories = result.categories.items()
        document["categories"] = {
            format_level(key)[0]: _convert_equation(item) for key, item in categories
        }
        kept = result.kept_categories
        document["kept_categories"] = kept and [format_level(item)[0] for item in kept]
        document["kept"] = result.kept.nonzero()[0]
    errors = convert_certificate(result.certificate)["errors"]
    return document | {"errors": errors, "stats": result.stats}


def _convert_equation(item: Separation | Equation) -> dict[str, Any]:
    from epra.applications.separation.result import format_level

    document = select_attributes(item, "intercept coefficients infinite infinite_intercept")
    effects = {
        term: [
            {"level": format_level(level), "coefficient": value} for level, value in levels.items()
        ]
        for term, levels in item.effects.items()
    }
    return document | {"effects": effects}
