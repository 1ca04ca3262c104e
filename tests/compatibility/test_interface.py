"""The public names, arguments, attributes, flags and JSON keys of release 0.3 still exist.

`release-0.3.txt` is the output of this file, run as a script on that release.
"""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path

import epra
from epra import cli, instances
from epra.settings import Options

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
MATRIX, NETWORK, TABLE = (EXAMPLES / name for name in ("streets.mtx", "pathway.json", "trade.csv"))
MODEL = "min\n x\nst\n a: x + y >= 2\n b: x + y <= {}\nend\n"
UNBOUNDED_MODEL = "max\n x\nst\n a: x - y <= 2\nend\n"
INTEGER_MODEL = "min\n x\nst\n a: 2 x = 1\ngeneral\n x\nend\n"
# For each case: the model, and the keyword arguments of epra.feasible, which are also flags.
LP_CASES = {
    "tight": (MODEL.format(2), {}),
    "infeasible": (MODEL.format(1), {}),
    "repair": (MODEL.format(1), {"repair": True, "conflicts": True}),
    "centre": (MODEL.format(2), {"centre": True, "why": "a"}),
    "exact": (MODEL.format(1), {"exact": "decimal"}),
    "tolerance": (MODEL.format(1.99), {"tolerance": 0.1}),
    "unbounded": (UNBOUNDED_MODEL, {"unbounded": True}),
    "integer": (INTEGER_MODEL, {}),
}
METABOLIC_OPTIONS = dict.fromkeys(["loops", "producible", "unbalanced", "why"], True)


def list_parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = (
            position
            if parameter.kind == parameter.POSITIONAL_OR_KEYWORD
            else parameter.kind.description
        )
        yield f"{name}({position}: {parameter.name})"
        if parameter.default is not parameter.empty:
            yield f"{name}({position}: {parameter.name} = {parameter.default!r})"


def list_attributes(name, value):
    """Yield the path of each public member of a result or of a JSON document."""
    yield name
    if name.endswith("history") and not name.startswith(("solve", "epra solve")):
        return  # whether it is empty depends on presolve
    if isinstance(value, list) and value and not isinstance(value[0], str):
        yield from list_attributes(f"{name}[]", value[0])
    elif isinstance(value, dict) and name.startswith("epra "):
        for key, inner in value.items():
            yield from list_attributes(f"{name} {key}", inner)
    elif inspect.ismethod(value):
        yield from list_parameters(name, value)
    elif is_dataclass(value) or hasattr(value, "_fields"):
        for key in dir(value):
            if not key.startswith("_"):
                yield from list_attributes(f"{name}.{key}", getattr(value, key))


def list_flags(command):
    parser = argparse.ArgumentParser()
    import_module(f"epra.cli.{command}").add_arguments(parser)
    for action in parser._actions:
        for flag in action.option_strings:
            yield f"epra {command} {flag}"
            yield from (f"epra {command} {flag} {choice}" for choice in action.choices or ())


def run_json_command(*argv):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert cli.main([*map(str, argv), "--json"]) == 0
    return json.loads(output.getvalue())


def format_flags(options):
    return [f"--{key}" if value is True else f"--{key}={value}" for key, value in options.items()]


def list_interface(directory):
    for module in (epra, instances):
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            if inspect.isfunction(value := getattr(module, name)):
                yield from list_parameters(f"{module.__name__}.{name}", value)
    yield from (f"epra.Status.{status.name} = {status.value}" for status in epra.Status)
    yield from (f"option {name}" for name in Options.__annotations__)
    yield from list_parameters("epra.Projector", epra.Projector)
    for name, method in inspect.getmembers(epra.Projector([[1, -1]])):
        if not name.startswith("_"):
            yield from list_attributes(f"epra.Projector.{name}", method)
    for command in cli.COMMANDS:
        yield from list_flags(command)

    yield from list_attributes("instance", instances.planted(40))
    yield from list_attributes("solve", epra.solve(instances.planted(40).A, presolve=False))
    yield from list_attributes("metabolic", epra.metabolic(NETWORK, **METABOLIC_OPTIONS))
    yield from list_attributes("separation", epra.separation(TABLE, y="trade", x=["embargo"]))
    runs = {
        "solve": [MATRIX, "-o", directory / "answer.npz"],
        "verify": [MATRIX, directory / "answer.npz"],
        "metabolic": [NETWORK, *format_flags(METABOLIC_OPTIONS)],
        "separation": [TABLE, "--y", "trade", "--x", "embargo", "--fe", "exporter:year"],
    }
    for command, argv in runs.items():
        yield from list_attributes(f"epra {command} --json", run_json_command(command, *argv))
    for case, (text, options) in LP_CASES.items():
        (model := directory / "model.lp").write_text(text)
        yield from list_attributes(case, epra.feasible(model, **options))
        document = run_json_command("lp", model, *format_flags(options))
        yield from list_attributes(f"epra lp --json ({case})", document)


def test_released_interface_exists(tmp_path):
    expected = set((HERE / "release-0.3.txt").read_text().splitlines())
    assert sorted(expected - set(list_interface(tmp_path))) == []


def test_family_values_and_default(tmp_path):
    """No signature or list of choices shows these."""
    (table := tmp_path / "table.csv").write_text("y,x\n0,1\n0,2\n1,3\n1,4\n")
    for family, separated in {"poisson": 0, "logit": 4}.items():
        document = run_json_command("separation", table, "--y", "y", "--x", "x", "--family", family)
        assert len(document["separated"]) == separated
    assert epra.separation(table, y="y", x="x").family == "poisson"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(sorted(set(list_interface(Path(scratch))))))
