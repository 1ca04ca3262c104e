"""A written model has the same optimum in HiGHS, CBC, GLPK and SCIP as the original."""

import functools
import itertools
import re
import shutil
import string
import subprocess

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from epra.io.models import parse_model, read_model, write_model
from epra.io.models.model import Model, Objective, build_relaxation
from epra.io.source import Source
from epra.linear_system import LinearSystem

INF = np.inf
SPECIAL_NAMES = [
    *(name for c in string.punctuation for name in (c, f"a{c}", f"{c}a", f"a{c}b")),
    *["", " ", "a b", "a_b", "a_b", "a\nb", "a\tb", "a\xa0b", "a\0b", "\ud800", "x[1,-2]", "x(1)"],
    *["é", "名", "٣x", "a−b", "a≤b", "∞", "1", "2.5", "1e3", "e", "e1", "E_2", "eel", "d", "D2"],
    *["n" * 100, "n" * 101, "n" * 900, "é" * 900, "inf", "Infinity", "nan", "inflow", "nancy"],
    *["free", "st", "s.t.", "subject", "to", "such", "that", "min", "MAX", "bin", "gen", "int"],
    *["end", "bounds", "semi", "sos", "pwl", "obj", "lazy", "constraints", "scenario", "s.c."],
    *["NAME", "rows", "RHS", "RNG", "BND", "RANGES", "ENDATA", "objsense", "OBJNAME", "QSECTION"],
    *["CSECTION", "QCMATRIX", "MARKER", "'MARKER'", "Weight", "S1", "constant", "FREE", "UP"],
]


def run_program(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    process = subprocess.run([program, *map(str, arguments)], capture_output=True, timeout=60)
    output = process.stdout.decode(errors="replace")
    assert process.returncode == 0, output
    return output


# Each returns the optimum of a file's model, or None if it is infeasible.
def solve_with_highs(path):
    highspy = pytest.importorskip("highspy")
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.setOptionValue("mip_rel_gap", 0)
    highs.run()
    status = highs.modelStatusToString(highs.getModelStatus())
    return {"Optimal": highs.getObjectiveValue(), "Infeasible": None}[status]


def solve_with_scip(path):
    scip = pytest.importorskip("pyscipopt").Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return None if scip.getStatus() == "infeasible" else scip.getObjVal()


def solve_with_glpk(path):
    report = path.with_suffix(".glpk")
    output = run_program(
        "glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-w", report
    )
    if re.search("NO .*FEASIBLE SOLUTION", output):
        return None
    assert "OPTIMAL" in output, output
    return float(re.search(rb"^s .* (\S+)$", report.read_bytes(), re.M)[1])


def solve_with_cbc(path):
    output = run_program("cbc", path, "-preprocess", "off", "-solve")
    assert not re.search("invalid|illegal|[1-9][0-9]* errors", output, re.I), output
    if re.search("(Problem is|Result -.*) infeasible", output):
        return None
    return float(re.search(r"(?:Objective value:|Optimal objective) +(\S+)", output)[1])


SOLVERS = [solve_with_highs, solve_with_scip, solve_with_glpk, solve_with_cbc]
pytestmark = pytest.mark.parametrize("suffix", [".lp", ".mps"])
every_solver = pytest.mark.parametrize("solver", SOLVERS)


@functools.cache
def compute_optimum(model):
    """Return the optimum over all on/off choices of the semi-continuous variables."""
    system, objective = model.system, model.objective
    sign, values = -1 if objective.maximize else 1, []
    rows = LinearConstraint(system.A, *system.bounds[: system.row_count].T)
    integer = np.isin(np.arange(system.variable_count), model.integers)
    for choice in itertools.product(
        *([(0, 0), bounds_if_on] for bounds_if_on in model.semicontinuous.values())
    ):
        bounds = system.bounds[system.row_count :].copy()
        bounds[list(model.semicontinuous)] = np.reshape(choice, (-1, 2))
        bounds[integer] = np.c_[np.ceil(bounds[integer, 0]), np.floor(bounds[integer, 1])]
        result = milp(
            sign * objective.costs,
            constraints=rows,
            integrality=integer,
            bounds=Bounds(*bounds.T),
            options={"mip_rel_gap": 0},
        )
        assert result.status in (0, 2)
        values += [result.fun] if result.success else []
    return sign * min(values) + objective.constant if values else None


@functools.cache
def build_random_model(seed):
    """Return a model that is feasible at a random point, and bounded by one row per variable."""
    rng = np.random.default_rng(seed)
    gaps = [(2, 5), (3, INF), (-6, -2), (-INF, -3), (-1, 4)]
    kinds = [(0, INF), (-INF, INF), (-INF, -2), (0.5, INF), (3, 3), (0, 1), (-7, -0.7), (0, 4.5)]
    variables = np.array([*rng.permutation(gaps)[:3], *rng.permutation(kinds)], float)
    size = len(variables)
    point = np.clip(rng.integers(-4, 5, size), np.ceil(variables[:, 0]), np.floor(variables[:, 1]))
    point[:3] *= rng.integers(2, size=3)
    A = rng.choice([0, 0, 0, 1, -1, 0.1, -2.5], (7, size))
    slacks = [(-INF, 1), (-2, INF), (0, 0), (-1.5, 0.25), (-INF, INF), (-3, 4), (-INF, 0.5)]
    rows = np.round(A @ point, 1)[:, None] + slacks
    system = LinearSystem(
        sp.csr_array(np.vstack([A, np.eye(size)])),
        np.vstack([rows, np.tile([-9.5, 9.5], (size, 1)), variables]),
        [f"r{i}" for i in range(7 + size)] + [f"x{j}" for j in range(size)],
    )
    objective = Objective(rng.choice([0, 1, -1, 0.7], size), seed % 3 * 7.5, bool(seed % 2))
    model = Model(system, objective, np.flatnonzero(rng.random(size) < 0.5))
    return build_relaxation(model, semicontinuous=np.arange(3))


@functools.cache
def build_named_model():
    size = len(SPECIAL_NAMES)
    rows = np.c_[np.arange(size) + 0.5, np.full(size, INF)]
    system = LinearSystem(
        sp.eye_array(size, format="csr"),
        np.r_[rows, np.tile([-1, 999], (size, 1))],
        SPECIAL_NAMES * 2,
    )
    objective = Objective(np.arange(size) + 1.0, name="max")
    return Model(system, objective, np.arange(0, size, 2), name="two\nlines")


SMALL = {
    "no objective": ("st\n a: x + y >= 4\n b: x + y <= 1", None),
    "no row": ("min\n x - y\nst\nbounds\n x >= 2\n y <= 3", -1),
    "no variable": ("st\n a: >= 1", None),
    "nothing": ("st", 0),
    "only a constant": ("min\n 7.5\nst", 7.5),
    "unused variables": ("min\n x\nst\n x >= 1\nbounds\n y <= 2\n z free\ngeneral\n k", 1),
    "crossed bounds": ("min\n x\nst\n x + y <= 9\nbounds\n 3 <= x <= 2", None),
    "a negative upper bound": ("min\n y\nst\n x + y <= 9\nbounds\n x <= -1", None),
    "a crossed row": ("min\n x\nst\n 3 <= x + y <= 2", None),
    "no whole number": ("min\n x\nst\n x <= 9\nbounds\n 0.2 <= x <= 0.8\ngeneral\n x", None),
    "an integer with no bound": ("min\n - x\nst\n x <= 7.5\ngeneral\n x", -7),
    "a gap": ("min\n x\nst\n 1 <= x <= 2.5\nbounds\n x >= 3\nsemi\n x", None),
    "a semi-integer": ("min\n x\nst\n x >= 1\nbounds\n 2.5 <= x <= 9\ngen\n x\nsemi\n x", 3),
}


def parse_small_model(case):
    return parse_model(Source(case, f"{SMALL[case][0]}\nend".encode()))


def assert_optimum(solver, model, expected, path):
    write_model(path, model, "a title\nof two lines")
    if expected is not None and model.objective and model.objective.maximize:
        expected *= 1 if read_model(path).objective.maximize else -1
    assert solver(path) == (None if expected is None else pytest.approx(expected, 1e-7, 1e-5))


@every_solver
def test_random_model_keeps_its_optimum(solver, suffix, tmp_path):
    for seed in range(8):
        model = build_random_model(seed)
        assert_optimum(solver, model, compute_optimum(model), tmp_path / f"{seed}{suffix}")


@every_solver
def test_fixed_bounds_keep_the_optimum(solver, suffix, tmp_path):
    text = (
        "max\n x + y + s + t + b + 1\nst\n a: x + y <= 4\n r: -1 <= x - y <= 2\n"
        "bounds\n 2 <= s <= 5\n 2 <= t <= 5\nbinary\n b\nsemi\n s t\nend"
    )
    model = parse_model(Source("model", text.encode()))
    bounds = model.system.bounds.copy()
    bounds[[0, 1, 4, 5, 6]] = np.c_[[4, 2, 5, 0, 0]]
    assert_optimum(solver, model.replace_bounds(bounds), 10, path := tmp_path / f"model{suffix}")
    assert read_model(path).system.bounds[:7].tolist() == bounds.tolist()


@every_solver
def test_special_names_keep_the_optimum(solver, suffix, tmp_path):
    model = build_named_model()
    assert_optimum(solver, model, compute_optimum(model), tmp_path / f"model{suffix}")


@every_solver
@pytest.mark.parametrize("case", SMALL)
def test_degenerate_model_keeps_its_optimum(solver, case, suffix, tmp_path):
    assert_optimum(solver, parse_small_model(case), SMALL[case][1], tmp_path / f"model{suffix}")


def test_names_satisfy_cplex_and_gurobi_rules(suffix, tmp_path):
    (note,) = write_model(path := tmp_path / f"model{suffix}", model := build_named_model())
    assert "names are changed" in note
    names, text = read_model(path).system.names, path.read_text("utf-8")
    assert len(names) == len(model.system.names)
    assert max(map(len, text.encode().splitlines())) <= 255
    for old, new in zip(model.system.names, names, strict=True):
        assert old == new or len(old) > 101 or f" {new} was {old!r}\n" in text
        if suffix == ".lp":
            assert re.fullmatch(r"""[\w!"#$%&(),.;?@'`{}~]+""", new, re.ASCII)
            assert not re.match(r"[0-9.,()]|[eE]($|[0-9eE])|(?i:inf|nan|(st|end|max|bin)$)", new)
    for legal in ("a_b", "x(1)", "RHS", "obj", "d"):
        assert names[SPECIAL_NAMES.index(legal)] == legal
