"""JSON output, and the output files of `epra solve` and `epra lp`."""

from __future__ import annotations

import argparse
import json
import math
import os
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any

from epra.cli.options import list_input_paths
from epra.messages import format_list, format_name

if TYPE_CHECKING:
    from epra.result import Certificate, Result


def print_json(document: dict[str, Any]) -> None:
    """Print strict JSON on one line. Arrays and records are expanded; nan and inf become null."""
    print(json.dumps(_convert_value(document), allow_nan=False))


def print_summary(summary: str, *saved_paths: str | None) -> None:
    print(summary)
    if paths := [path for path in saved_paths if path is not None]:
        print(f"Saved {format_list(paths)}.")


def select_attributes(record: object, names: str) -> dict[str, Any]:
    """Return the attributes of `record` whose names are in the space-separated `names`."""
    return {name: getattr(record, name) for name in names.split()}


def convert_certificate(certificate: Certificate) -> dict[str, dict[str, float]]:
    return {
        "errors": {"primal": certificate.primal_error, "dual": certificate.dual_error},
        "margins": {"primal": certificate.primal_margin, "dual": certificate.dual_margin},
    }


def convert_result(result: Result) -> dict[str, Any]:
    *shape, nonzero_count = result._size
    document = select_attributes(result, "status message B N notes")
    document.update(shape=shape, nonzeros=nonzero_count, exact=result.certificate.exact)
    return document | convert_certificate(result.certificate) | {"stats": result.stats}


def _convert_value(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist() if value.dtype.kind in "biu" else _convert_value(value.tolist())
    if is_dataclass(value):
        return {field.name: _convert_value(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _convert_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_convert_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_answer_paths(args: argparse.Namespace) -> None:
    """Reject an unwritable output of `epra solve` before the solve starts."""
    from epra.io.plot import check_plot_path
    from epra.result import get_answer_suffix
    from epra.storage import check_outputs

    check_outputs([*args.output, args.plot, args.checkpoint], list_input_paths(args))
    for path in args.output:
        get_answer_suffix(path)
    if args.plot is not None:
        check_plot_path(args.plot)


def format_plot_title(input_path: str) -> str:
    return "standard input" if input_path == "-" else format_name(os.path.basename(input_path))
