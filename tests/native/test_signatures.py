"""Each kernel's Python declaration against its C++ signature, since ctypes checks neither."""

import ast
import re
from pathlib import Path

import pytest

import epra

SOURCE = Path(epra.__file__).parent
C_TYPES = {
    "int": "Count",
    "float": "double",
    "None": "void",
    "Checked": "Count",
    "Address": r"NativeObject\*",
    "Doubles": r"(double|Interval|Rotation)\*",
    "Int32s": r"(Index|int32_t)\*",
    "Int64s": r"(Count|u?int64_t)\*",
    "Bools": r"bool\*",
    "Bytes": r"(uint8_t|(unsigned)?char|void)\*",
    "Pointer": r"(?!double|Index|Count|bool).*[*&]",
}


def parse_declarations():
    for path in sorted(SOURCE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if "kernel" in map(ast.unparse, getattr(node, "decorator_list", [])):
                annotations = [node.returns, *(argument.annotation for argument in node.args.args)]
                yield (
                    node.name.lstrip("_"),
                    [ast.unparse(k).removesuffix(" | None") for k in annotations],
                )


def parse_definitions():
    text = "".join(path.read_text(encoding="utf-8") for path in SOURCE.glob("native/*/*.cpp"))
    for return_type, name, arguments in re.findall(r"EXPORT ([\w *]+?)epra_(\w+)\(([^)]*)\)", text):
        types = [
            re.sub(r"\w+$", "", parameter.strip())
            for parameter in arguments.split(",")
            if parameter
        ]
        yield (
            name,
            [re.sub(r"\b(const|VECTORIZED|__restrict)\b|\s", "", t) for t in (return_type, *types)],
        )


DECLARED, DEFINED = list(parse_declarations()), dict(parse_definitions())


@pytest.mark.parametrize(("name", "annotations"), DECLARED, ids=[name for name, _ in DECLARED])
def test_declaration_types_match_definition(name, annotations):
    for annotation, c_type in zip(annotations, DEFINED[name], strict=True):
        assert re.fullmatch(C_TYPES[annotation], c_type), f"{annotation} is declared for {c_type}"


def test_every_kernel_is_declared():
    bound_elsewhere = {"has_avx2", "fail_allocation"}
    assert set(DEFINED) - bound_elsewhere == {name for name, _ in DECLARED}
