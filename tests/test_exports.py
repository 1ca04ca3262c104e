import inspect
import subprocess
import sys
from annotationlib import Format
from functools import cached_property
from typing import get_args, get_type_hints

import epra


def list_exposed_annotations(value):
    """Yield a function's return type, or the types of a class's public members."""
    if isinstance(value, property | cached_property):
        value = value.fget if isinstance(value, property) else value.func
    if inspect.isfunction(value):
        yield get_type_hints(value, format=Format.FORWARDREF).get("return")
    elif inspect.isclass(value):
        yield from (
            hint
            for name, hint in get_type_hints(value, format=Format.FORWARDREF).items()
            if name[0] != "_"
        )
        for name, member in inspect.getmembers_static(value):
            if name[0] != "_" and not inspect.isclass(member):
                yield from list_exposed_annotations(member)


def list_own_classes(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("epra."):
        yield annotation
    for argument in get_args(annotation):
        yield from list_own_classes(argument)


def test_every_returned_type_is_exported():
    exports = [getattr(epra, name) for name in epra.__all__]
    annotations = [hint for value in exports for hint in list_exposed_annotations(value)]
    classes = {item for hint in annotations for item in list_own_classes(hint)}
    assert {epra.Feasibility, epra.Round, epra.Why} <= classes
    assert [item for item in classes if getattr(epra, item.__name__, None) is not item] == []


def test_all_lists_every_lazy_export():
    assert sorted(epra.__all__) == sorted(epra._MODULE_OF)


def test_import_is_lazy():
    script = "import sys, epra; epra.InputError; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
