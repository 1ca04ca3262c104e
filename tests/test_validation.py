"""Exact mode rejects every input that is rounded on conversion, of any type and from any source."""

import json
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import sympy
from scipy.io import savemat
from scipy.optimize import Bounds, LinearConstraint

import epra
from epra.cli import main

ODD = 2**53 + 1
EXACT_MODES = ("decimal", "binary")


class Opaque:
    def __float__(self):
        return 0.5


with mpmath.workdps(40):
    ROUNDED = [ODD, np.int64(ODD), np.uint64(ODD), Fraction(1, 3), Decimal("0.1" + "0" * 20 + "1")]
    ROUNDED += [sympy.Rational(1, 3), sympy.Integer(ODD), sympy.sqrt(2), sympy.Float("0.1", 40)]
    ROUNDED += [mpmath.mpf(1) / 3, mpmath.pi, sympy.pi, Opaque()]
if np.finfo(np.longdouble).nmant > 52:
    ROUNDED.append(np.longdouble(1) / 3)
REPRESENTABLE = [3, True, Fraction(1, 2), Decimal("0.5"), sympy.Rational(1, 4), sympy.Integer(7)]
REPRESENTABLE += [sympy.Float(0.1), mpmath.mpf(0.1), np.longdouble(0.1), np.float32(0.5)]


def analyze_cobra_model(value, exact, as_bound):
    cobra = pytest.importorskip("cobra")
    model, step, a = cobra.Model(), cobra.Reaction("step"), cobra.Metabolite("a")
    model.add_reactions([step])
    step.add_metabolites({a: 1})
    # cobrapy's solver refuses most of these types, so they are put where the reaction keeps them.
    if as_bound:
        step._upper_bound = value
    else:
        step._metabolites[a] = value
    return epra.metabolic(model, exact=exact)


def make_object_array(*values):
    return np.fromiter(values, object, len(values))


ARGUMENTS = {
    "solve": lambda v, exact: epra.solve([[v, -1.0]], exact=exact),
    "object array": lambda v, exact: epra.solve(make_object_array(v, -1)[np.newaxis], exact=exact),
    "verify": lambda v, exact: epra.verify([[v, -1.0]], [1, float(v)], [0], exact=exact),
    "A_ub": lambda v, exact: epra.feasible([[v, 1.0]], [1], exact=exact),
    "b_ub": lambda v, exact: epra.feasible([[1], [1]], [v, 1.0], exact=exact),
    "A_eq": lambda v, exact: epra.feasible(A_eq=[(v, 1.0)], b_eq=[1], exact=exact),
    "b_eq": lambda v, exact: epra.feasible(A_eq=[[1]], b_eq=v, exact=exact),
    "bounds": lambda v, exact: epra.feasible([[1]], [1], bounds=[(None, v)], exact=exact),
    "Bounds": lambda v, exact: epra.feasible([[1]], [1], bounds=Bounds(0, v), exact=exact),
    "cobra coefficient": lambda v, exact: analyze_cobra_model(v, exact, False),
    "cobra bound": lambda v, exact: analyze_cobra_model(v, exact, True),
}


@pytest.mark.parametrize("exact", EXACT_MODES)
@pytest.mark.parametrize("argument", ARGUMENTS)
def test_rounded_scalar_is_rejected_in_every_argument(argument, exact):
    for value in ROUNDED:
        with pytest.raises(epra.InputError, match="another number"):
            ARGUMENTS[argument](value, exact)
    for value in REPRESENTABLE:
        assert ARGUMENTS[argument](value, exact).exact, value


@pytest.mark.parametrize("tenth", [Fraction(1, 10), Decimal("0.1"), sympy.Rational(1, 10), "0.1"])
def test_one_tenth_is_exact_only_as_decimal(tenth):
    A = make_object_array(tenth, -1)[np.newaxis]
    assert epra.solve(A, exact="decimal").exact
    with pytest.raises(epra.InputError, match="another number"):
        epra.solve(A, exact="binary")


CONTAINERS = {
    "rows of two types": lambda n: [np.array([n, -1]), np.array([0.5, -0.5])],
    "pandas": lambda n: pd.DataFrame({"a": [n], "b": [-0.5]}),
    "pandas, nullable": lambda n: pd.DataFrame({"a": pd.array([n], "Int64"), "b": [-0.5]}),
    "pandas, categories": lambda n: pd.DataFrame({"a": pd.Categorical([n]), "b": [-0.5]}),
    "polars": lambda n: pl.DataFrame({"a": [n], "b": [-0.5]}),
    "polars, decimal": lambda n: pl.DataFrame({"a": [Decimal(n)], "b": [-0.5]}),
    "pyarrow": lambda n: pa.table({"a": [n], "b": [-0.5]}),
    "sympy": lambda n: sympy.Matrix([[n, -1]]),
    "lil": lambda n: sp.lil_array(np.array([[n, -1]])),
    "dok": lambda n: sp.dok_array(np.array([[n, -1]])),
    "dia": lambda n: sp.dia_array(np.array([[n, -1]])),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_rounding_is_detected_in_every_container(container):
    assert epra.solve(CONTAINERS[container](ODD - 2), exact="binary").exact
    with pytest.raises(epra.InputError, match="A holds 9007199254740993"):
        epra.solve(CONTAINERS[container](ODD), exact="binary")


def make_duplicate_entries(*terms, layout="coo"):
    values, columns = [*terms, -1], [0] * len(terms) + [1]
    if layout == "csr":
        return sp.csr_array((values, columns, [0, len(values)]))
    return sp.coo_array((values, ([0] * len(values), columns)))


@pytest.mark.parametrize("layout", ["coo", "csr"])
@pytest.mark.parametrize("exact", EXACT_MODES)
def test_duplicate_entries_require_exact_sum(exact, layout):
    for terms in ((0.1, 0.2), (1.0, 1e-30), (2**52, 2**52, 1), (1e-30, 1.0, -1.0)):
        matrix = make_duplicate_entries(*terms, layout=layout)
        with pytest.raises(epra.InputError, match=r"repeated entries of A\[0, 0\]"):
            epra.solve(matrix, exact=exact)
        assert matrix.nnz == len(terms) + 1
    assert epra.solve(make_duplicate_entries(0.5, 0.25, layout=layout), exact=exact).B.tolist() == [
        0,
        1,
    ]
    assert epra.solve(make_duplicate_entries(0.5, -0.5, layout=layout), exact=exact).B.tolist() == [
        0
    ]


@pytest.mark.parametrize("value", [ODD, -ODD, Fraction(1, 3), sympy.Rational(22, 7)])
def test_values_rounded_by_scipy_are_rejected(value):
    for arguments in (
        {"constraints": LinearConstraint([[value]], 0, 1)},
        {"constraints": [LinearConstraint([[1]], value, np.inf)]},
        {"A_ub": LinearConstraint([[1]], -np.inf, value)},
        {"bounds": Bounds(-np.inf, np.array([value, np.inf], float))},
    ):
        with pytest.raises(epra.InputError, match="scipy may have rounded"):
            epra.feasible(**arguments, exact="binary")
        assert epra.feasible(**arguments).feasible


def test_other_scipy_doubles_add_note():
    answer = epra.feasible(LinearConstraint([[0.1]], 0.3, 1e30), exact="decimal")
    assert answer.exact and any("scipy" in note for note in answer.notes)


@pytest.mark.parametrize("small", [Fraction(1, 10**400), Decimal("1e-400"), "1e-400"])
def test_underflow_is_rejected_without_exact_mode(small):
    for call in (
        lambda: epra.solve([make_object_array(small, 0), [1, -1]]),
        lambda: epra.verify([[1]], make_object_array(small), [1]),
        lambda: epra.feasible(A_eq=[[0]], b_eq=make_object_array(small)),
    ):
        with pytest.raises(epra.InputError, match="too small for double precision"):
            call()


def make_text_files(number):
    banner = "%%MatrixMarket matrix {} real general\n"
    sizes = f"{'':14}{3:14}{1:14}{1:14}{1:14}\nRUA{'':11}{1:14}{2:14}{2:14}{0:14}"[14:]
    return {
        "A.mtx": banner.format("coordinate") + f"% {ODD}\n1 2 2\n1 1 {number}\n1 2 -1\n",
        "array.mtx": banner.format("array") + f"1 2\n{number} % {ODD}\n-1\n",
        "A.csv": f"{number},-1\n",
        "commas.csv": f"{number.replace('.', ',')};-1,0\n",
        "A.rua": f"title\n{sizes}\n{'(3I2)':16}{'(2I2)':16}(2E30.0)\n 1 2 3\n 1 1\n{number} -1.0\n",
    }


@pytest.mark.parametrize("name", make_text_files(""))
@pytest.mark.parametrize("exact", EXACT_MODES)
def test_text_file_with_lost_digits_is_rejected(tmp_path, capsys, name, exact):
    def run(number):
        (tmp_path / name).write_text(make_text_files(number)[name])
        code = main(["solve", str(tmp_path / name), "--exact", exact])
        return code, "".join(capsys.readouterr())

    for number in (str(ODD), "1.0000000000000001", "0.333333333333333333333"):
        code, output = run(number)
        assert code == 2 and f"{name}, line" in output and "another number" in output
    code, output = run("0.30000000000000004")
    assert code == 0 and "Proved exactly" in output and "printed doubles" not in output
    code, output = run("1.0000000000000001e-01")
    assert code == 0 and ("printed doubles" in output) == (exact == "decimal")


def test_rounding_in_binary_files_and_duplicates_is_rejected(tmp_path, capsys):
    integers = np.array([[ODD, -1]])
    np.save(tmp_path / "A.npy", integers)
    savemat(tmp_path / "A.mat", {"A": integers})
    sp.save_npz(tmp_path / "csr.npz", sp.csr_array(integers))
    sp.save_npz(tmp_path / "coo.npz", make_duplicate_entries(0.1, 0.2))
    banner = "%%MatrixMarket matrix coordinate real general"
    (tmp_path / "A.mtx").write_text(f"{banner}\n1 2 3\n1 1 1\n1 1 1e-30\n1 2 -1\n")
    for path in sorted(tmp_path.iterdir()):
        answer = str(tmp_path / "answer.npz")
        assert main(["solve", str(path), "-o", answer]) == 0
        for command in (["solve", str(path)], ["verify", str(path), answer]):
            assert main([*command, "--exact", "binary"]) == 2
            message = capsys.readouterr().err
            assert path.name in message and "another number" in message


REFERENCE = '<speciesReference species="a" {}/>'


@pytest.mark.parametrize(
    "products",
    [
        REFERENCE.format(f'stoichiometry="{ODD}"'),
        REFERENCE.format('denominator="3"'),
        REFERENCE.format("") + REFERENCE.format('stoichiometry="1e-30"'),
    ],
)
def test_sbml_with_lost_digits_is_rejected(tmp_path, products):
    (path := tmp_path / "m.xml").write_text(
        '<sbml><model><listOfSpecies><species id="a"/></listOfSpecies><listOfReactions><reaction '
        f'id="r"><listOfProducts>{products}</listOfProducts></reaction></listOfReactions></model>'
        "</sbml>"
    )
    assert epra.metabolic(path).blocked == ["r"]
    with pytest.raises(epra.InputError, match=r"m\.xml.*another number"):
        epra.metabolic(path, exact="decimal")


def test_long_number_in_annotation_is_accepted(tmp_path):
    reaction = {"id": "r", "metabolites": {"a": 1}, "lower_bound": 0, "upper_bound": 1}
    model = {"metabolites": [{"id": "a", "notes": {"key": ODD}}], "reactions": [reaction]}
    (path := tmp_path / "m.json").write_text(json.dumps(model))
    assert epra.metabolic(path, exact="decimal", output=tmp_path / "clean.json").exact


def generate_regression_inputs(number, directory):
    """Yield the same regression in each form that `separation` accepts."""
    y, x = [0, 1, 1], [number, 1, 1]
    with_missing = {"y": [*y, 1], "x": [*x, None]}
    (directory / "t.csv").write_text(f"y,x\n0,{number}\n1,1\n1,1\n")
    pl.DataFrame(with_missing).write_parquet(directory / "t.parquet")
    yield {"y": y, "x": x}
    yield {"y": y, "x": np.array([x]).T}
    yield {"y": y, "x": sp.csr_array(np.array([x]).T)}
    for data in (
        {"y": y, "x": [Decimal(number), 1, 1.0]},
        pd.DataFrame({"y": y, "x": x}),
        pd.DataFrame(with_missing, dtype="Int64"),
        pl.DataFrame(with_missing),
        pa.table(with_missing),
        directory / "t.csv",
        directory / "t.parquet",
    ):
        yield {"data": data, "y": "y", "x": "x"}
        yield {"data": data, "formula": "y ~ x"}


def test_rounded_regressor_is_rejected_in_every_form(tmp_path):
    for arguments in generate_regression_inputs(2, tmp_path):
        assert epra.separation(**arguments, exact="binary").exact
    for arguments in generate_regression_inputs(ODD, tmp_path):
        with pytest.raises(epra.InputError, match="another number"):
            epra.separation(**arguments, exact="binary")


def test_rounded_outcomes_and_trials_are_rejected():
    for arguments in (
        {"y": [0, 1], "x": [Fraction(1, 3), 1]},
        {"y": [0], "x": make_duplicate_entries(0.1, 0.2)},
        {"y": [0, 2**53], "x": [0, 1], "trials": ODD},
        {"y": [0, ODD], "x": [0, 1], "trials": 2**53 + 2},
    ):
        with pytest.raises(epra.InputError, match="another number"):
            epra.separation(**arguments, exact="binary")


def test_long_labels_are_accepted_and_computed_terms_add_note():
    data = {"y": [0, 1, 1, 2], "x": [0.1, 0.2, 0.3, 0.4], "g": [ODD, ODD - 1] * 2}
    answer = epra.separation(data, formula="y ~ I(x * 3) + C(g) | g", exact="decimal")
    assert answer.exact and any("computed in doubles" in note for note in answer.notes)
