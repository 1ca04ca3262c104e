"""Rerun the paper's experiments, and write their tables and figures."""

import argparse
import math
import os
import re
import shutil
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from . import figures, plan, tables
from .sampler import Sampler

DOCS = Path(__file__).resolve().parents[2] / "docs"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
FIGURES = {
    "reproduction-rescalings.png": figures.plot_rescaling_counts,
    "reproduction-coordinates.png": figures.plot_coordinates,
}
PARTS = [*tables.TABLES, "figures"]


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduction", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="these tables, in this order")
    add(
        "--row-seconds",
        type=float,
        default=plan.MAX_ROW_SECONDS,
        help="of CPU (default: %(default)g)",
    )
    add(
        "--most-columns",
        dest="max_columns",
        type=int,
        default=math.inf,
        help="skip rows with more columns",
    )
    add(
        "--most-steps",
        dest="max_steps",
        type=int,
        default=plan.MAX_UNLIMITED_ITERATIONS,
        help="where tables 5 and 6 stop a run",
    )
    add("--output", type=Path, default=CACHE / "epra" / "reproduction", help="default: %(default)s")
    add("--fresh", action="store_true", help="delete the cached runs")
    add("--docs", action="store_true", help="update README.md and docs/img at the end")
    args = parser.parse_args()
    if min(args.max_columns, args.max_steps) < 1:
        parser.error("--most-columns and --most-steps must be 1 or more")
    return args


def update_docs(table_texts, figure_paths):
    def replace_table(block):
        return (
            f"{block[1]}\n\n{table_texts[block[2]]}\n\n{block[3]}"
            if block[2] in table_texts
            else block[0]
        )

    page = Path(__file__).with_name("README.md")
    text = page.read_text(encoding="utf-8")
    text = re.sub(r"(<!-- begin (.+?) -->).*?(<!-- end -->)", replace_table, text, flags=re.DOTALL)
    page.write_text(text, encoding="utf-8")
    for path in figure_paths:
        shutil.copyfile(path, DOCS / "img" / path.name)


def main():
    args = parse_arguments()
    args.output.mkdir(parents=True, exist_ok=True)
    cache = args.output / "runs.jsonl"
    if args.fresh:
        cache.unlink(missing_ok=True)
    sampler = Sampler(cache, args.row_seconds, args.max_columns)
    figure_paths = [args.output / name for name in FIGURES if "figures" in args.only]
    table_texts = {}
    with threadpool_limits(1):
        for name in args.only:
            if name in tables.TABLES:
                table_texts[name] = tables.TABLES[name](sampler, args.max_steps)
                (args.output / f"table-{name}.md").write_text(
                    table_texts[name] + "\n", encoding="utf-8"
                )
                print(f"## Table {name}\n\n{table_texts[name]}\n", flush=True)
        for path in figure_paths:
            FIGURES[path.name](sampler, path)
    if args.docs:
        update_docs(table_texts, figure_paths)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Stopped. Completed runs are cached; repeat the command to resume.")
