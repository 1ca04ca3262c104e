"""Times blocked reactions beside cobrapy's find_blocked_reactions, and prints a Markdown table.

Both get a cobra.Model that is already in memory, and one core. Needs `pip install cobra`.
"""

import argparse
import statistics
import time
from importlib.resources import files

import epra

BUNDLED_MODELS = ("iJO1366", "salmonella", "textbook")


def load_model(name):
    import cobra

    path = files("cobra") / "data" / f"{name}.xml.gz" if name in BUNDLED_MODELS else name
    return cobra.io.read_sbml_model(str(path))


def find_blocked_with_cobrapy(model):
    from cobra.flux_analysis import find_blocked_reactions

    return find_blocked_reactions(model, processes=1)


def find_blocked_with_epra(model, **options):
    result = epra.metabolic(model, threads=1, **options)
    if result.status != "solved":
        raise SystemExit(repr(result))
    return result.blocked


RUNNERS = {
    "cobrapy": find_blocked_with_cobrapy,
    "epra, blocked only": lambda model: find_blocked_with_epra(
        model, directions=False, conservation=False
    ),
    "epra, with directions and conservation": find_blocked_with_epra,
}


def time_runner(runner, model, repeats):
    """Return the median seconds and the blocked reactions. Each run gets a copy of `model`."""
    times = []
    for _ in range(repeats):
        model_copy = model.copy()
        start = time.perf_counter()
        blocked = runner(model_copy)
        times.append(time.perf_counter() - start)
    return statistics.median(times), set(blocked)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "models",
        nargs="*",
        default=BUNDLED_MODELS[:2],
        help=f"SBML files, or any of {', '.join(BUNDLED_MODELS)}",
    )
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    for runner in RUNNERS.values():
        runner(load_model("textbook"))  # so that no import is timed
    print("| Model | Method | Seconds | Times faster | Blocked | Not cobrapy's | Only cobrapy's |")
    print("|---|---|---:|---:|---:|---:|---:|")
    for name in args.models:
        model = load_model(name)
        runs = {
            label: time_runner(runner, model, args.repeats) for label, runner in RUNNERS.items()
        }
        peer_seconds, peer_blocked = runs["cobrapy"]
        solver = model.solver.interface.__name__.split(".")[-1].removesuffix("_interface")
        for label, (seconds, blocked) in runs.items():
            method = f"cobrapy with {solver}" if label == "cobrapy" else label
            print(
                f"| {name} | {method} | {seconds:.3g} | {peer_seconds / seconds:.1f} "
                f"| {len(blocked)} | {len(blocked - peer_blocked)} "
                f"| {len(peer_blocked - blocked)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
