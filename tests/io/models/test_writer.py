"""Written models are read back by epra and by HiGHS."""

from dataclasses import replace

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra import InputError
from epra.io.models import is_model_path, parse_model, read_model, write_model, writer
from epra.io.models.model import Model, Objective, build_relaxation
from epra.io.source import Source
from epra.linear_system import LinearSystem

INF = np.inf
both_formats = pytest.mark.parametrize("suffix", [".lp", ".mps"])

ONE_SIDED = [(0, INF), (-INF, 0), (-INF, -2.5), (0.1, INF), (3, 3), (0, 0)]
RANGES = [(0, 1), (0.1, 0.3), (-7, -0.7), (-1e-9, 1e12), (-4, 0)]


def parse_text(text):
    return parse_model(Source("model", text.encode()))


def build_random_model(seed, row_kinds, rows=12, variables=30):
    rng = np.random.default_rng(seed)
    A = rng.choice([0, 0, 0, 0, 1, -1, 1 / 3, -2.5e-7, 1e11], (rows, variables))
    A[rng.integers(rows)] = A[:, rng.integers(variables)] = 0
    bounds = [
        rng.choice(row_kinds, rows),
        rng.choice([*ONE_SIDED, *RANGES, (-INF, INF)], variables),
    ]
    is_integral = (bounds[1] == np.round(bounds[1])).all(axis=1)
    costs = rng.choice([0, 0, 1, -1, 0.7], variables)
    system = LinearSystem(
        sp.csr_array(A),
        np.concatenate(bounds),
        [f"r{i}" for i in range(rows)] + [f"x{j}" for j in range(variables)],
    )
    integers = np.flatnonzero((rng.random(variables) < 0.7) & is_integral)
    return Model(system, Objective(costs, name="cost"), integers)


def extract_contents(model):
    system, objective = model.system, model.objective
    return {
        "A": system.A.toarray().tolist(),
        "bounds": system.bounds.tolist(),
        "names": list(system.names),
        "objective": (objective.costs.tolist(), objective.constant, objective.maximize),
        "integers": model.integers.tolist(),
        "semicontinuous": model.semicontinuous,
    }


def read_with_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    lp = highs.getLp()
    entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
    kinds = np.array([int(kind) for kind in lp.integrality_])
    maximize = lp.sense_ == highspy.ObjSense.kMaximize
    system = LinearSystem(
        sp.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).tocsr(),
        np.column_stack([[*lp.row_lower_, *lp.col_lower_], [*lp.row_upper_, *lp.col_upper_]]),
        lp.row_names_ + lp.col_names_,
    )
    objective = Objective(np.array(lp.col_cost_), lp.offset_, maximize)
    model = Model(system, objective, np.flatnonzero(kinds % 2))
    return build_relaxation(model, np.flatnonzero(kinds >= 2))


@both_formats
@pytest.mark.parametrize("seed", range(10))
def test_model_round_trips(tmp_path, suffix, seed):
    model, path = build_random_model(seed, ONE_SIDED), tmp_path / f"model{suffix}"
    before = extract_contents(model)
    assert write_model(path, model) == []
    assert (
        extract_contents(read_model(path))
        == extract_contents(read_with_highs(path))
        == extract_contents(model)
        == before
    )
    assert read_model(path).objective.name == "cost"


def test_mps_keeps_ranges(tmp_path):
    model, path = build_random_model(0, RANGES, rows=30), tmp_path / "model.mps"
    assert write_model(path, model) == []
    assert extract_contents(read_model(path)) == extract_contents(model)
    np.testing.assert_allclose(read_with_highs(path).system.bounds, model.system.bounds, rtol=3e-16)


def test_inexact_range_is_rounded_outward(tmp_path):
    ranges = np.sort(np.random.default_rng(0).normal(size=(300, 2)))
    model = build_random_model(0, ranges, rows=300, variables=2)
    write_model(tmp_path / "model.mps", model)
    expected, actual = (
        model.system.bounds[:300],
        read_model(tmp_path / "model.mps").system.bounds[:300],
    )
    outward = (actual - expected) * [-1, 1] / np.spacing(np.abs(expected))
    assert outward.min() == 0 and 0 < outward.max() <= 4


@pytest.mark.parametrize(
    ("suffix", "lower", "upper"), [(".lp", 1, 2), (".mps", 2, 1), (".mps", -9e19, 9e19)]
)
def test_unsupported_range_becomes_two_rows(tmp_path, suffix, lower, upper):
    model = parse_text(f"min\n x\nst\n r: {lower} <= x + 2 y <= {upper}\n r_upper: y >= 0\nend")
    path = tmp_path / f"model{suffix}"
    (note,) = write_model(path, model)
    assert "written as two" in note and "'r'" in note
    for system in (read_model(path).system, read_with_highs(path).system):
        assert system.names == ["r_lower", "r_upper_2", "r_upper", "x", "y"]
        assert system.A.toarray().tolist() == [[1, 2], [1, 2], [0, 1]]
        assert system.bounds[:3].tolist() == [[lower, INF], [-INF, upper], [0, INF]]


@both_formats
@pytest.mark.parametrize(
    ("text", "note", "names"),
    [
        ("min\n x + 7.5\nst\n r: x >= 1", "constant is the cost of 'constant'", "r x constant"),
        ("min\n x\nst\n r: x >= 1\n s: x >= -inf", "no bound is omitted ('s')", "r x"),
        ("st\n r: x >= 1\nbounds\n 3 <= x <= 2", "is written as a row ('x')", "r x_upper x"),
        ("st\n r: x >= 1\nbounds\n x >= .5\ngen\n x", "is written as a row ('x')", "r x_lower x"),
        ("st\n r: 1e-10 x >= 1", "may drop a coefficient", "r x"),
        ("st\n r: x >= 1\nbounds\n 2 <= x <= 5\nsemi\n x", "NAME_on", "r x_least x_most x x_on"),
    ],
)
def test_reformulation_is_noted(tmp_path, suffix, text, note, names):
    (written,) = write_model(path := tmp_path / f"model{suffix}", parse_text(f"{text}\nend"))
    assert note in written and note in path.read_text()
    assert read_model(path).system.names == names.split()


def test_mps_negates_maximized_objective(tmp_path):
    model = parse_text("max\n 2 x\nst\n x <= 1\nend")
    assert write_model(tmp_path / "model.lp", model) == []
    assert extract_contents(read_model(tmp_path / "model.lp")) == extract_contents(model)
    (note,) = write_model(tmp_path / "model.mps", model)
    assert "negated" in note
    assert extract_contents(read_model(tmp_path / "model.mps"))["objective"] == ([-2], 0, False)


@both_formats
def test_objective_may_have_any_name(tmp_path, suffix):
    model, path = build_random_model(0, ONE_SIDED, 2, 3), tmp_path / f"model{suffix}"
    for name in ["r0", "max", "st", "end", "OBJSENSE", "total cost", "RHS", "1", "*"]:
        write_model(path, replace(model, objective=replace(model.objective, name=name)))
        assert (
            extract_contents(read_model(path))
            == extract_contents(read_with_highs(path))
            == extract_contents(model)
        )


def test_submodel_has_only_selected_bounds(tmp_path):
    model = parse_text(
        "max\n x + z\nst\n spare: z <= 9\n need: 5 <= x + 2 y - w <= 8\n tie: w = 0\n"
        "bounds\n x <= 1\n y <= 1.5\ngeneral x\nend"
    )
    bound_mask = np.zeros((7, 2), bool)
    bound_mask[[1, 2, 3, 5], [0, 0, 1, 1]] = True
    write_model(tmp_path / "conflict.lp", model.extract_submodel(bound_mask), "A conflict")
    assert (tmp_path / "conflict.lp").read_text() == (
        "\\ A conflict\nMinimize\n obj: 0 x\nSubject To\n need: x + 2 y - w >= 5\n tie: w >= 0\n"
        "Bounds\n -inf <= x <= 1\n -inf <= y <= 1.5\n w free\nEnd\n"
    )


@both_formats
def test_replace_bounds_changes_nothing_else(tmp_path, suffix):
    model = build_random_model(3, ONE_SIDED)
    bounds = model.system.bounds.copy()
    bounds[[0, -1]] = (-3, INF)
    write_model(path := tmp_path / f"model{suffix}", model.replace_bounds(bounds))
    assert extract_contents(read_with_highs(path)) == extract_contents(model) | {
        "bounds": bounds.tolist()
    }


@both_formats
@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("min\n x + [ x^2 ]/2\nst\n x >= 1\nend", "the objective's nonlinear part"),
        ("st\n x >= 1\n ball: [ x^2 ] <= 4\nend", "'ball'"),
        ("st\n x >= 1\n gate: b = 1 -> x <= 0\nbinary\n b\nend", "'gate'"),
        ("st\n x + y >= 1\nsos\n pair: S1:: x:1 y:2\nend", "'pair'"),
        ("st\n x + y >= 1\ngeneral constraints\n top: z = MAX ( x , y )\nend", "'top'"),
    ],
)
def test_model_with_nonlinear_part_is_not_written(tmp_path, suffix, text, missing):
    with pytest.raises(InputError, match=f"would lack .*{missing}"):
        write_model(tmp_path / f"model{suffix}", parse_text(text))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("st\n x >= 1\nuser cuts\n x >= 0\nend", "user cuts"),
        ("ROWS\n N a\n N b\nCOLUMNS\n x a 1 b 1\nENDATA", "N rows other than the objective"),
        (
            "ROWS\n N a\n L b\nCOLUMNS\n x b 1\nRHS\n r b 1\n s b 2\nENDATA",
            "the further sets of RHS",
        ),
    ],
)
def test_omitted_inactive_part_is_noted(tmp_path, text, part):
    (note,) = write_model(path := tmp_path / "model.mps", parse_text(text))
    assert note == f"in {path}, nothing is written for {part}" and part in path.read_text()


@pytest.mark.parametrize("name", ["M.LP", "m.mps.gz", "m.lp.bz2", "m.mps.xz"])
def test_suffix_selects_format_and_compression(tmp_path, name):
    model = build_random_model(0, ONE_SIDED)
    assert is_model_path(name)
    write_model(tmp_path / name, model)
    assert extract_contents(read_model(tmp_path / name)) == extract_contents(model)
    assert (tmp_path / name).read_bytes().isascii() == (name == "M.LP")


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def format_until_interrupt(portable):
        yield from ["a line"] * 10_000
        raise KeyboardInterrupt

    model, path = build_random_model(0, ONE_SIDED), tmp_path / "model.lp"
    path.write_text("old")
    with pytest.raises(InputError, match=r"must end in \.lp or \.mps"):
        write_model(tmp_path / "model.gz", model)
    with pytest.raises(InputError, match=r"'r0' has the bound 1e\+25"):
        write_model(path, model.replace_bounds(np.full_like(model.system.bounds, 1e25)))
    monkeypatch.setitem(writer._FORMATS, ".lp", (writer.LP, format_until_interrupt))
    with pytest.raises(KeyboardInterrupt):
        write_model(path, model)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_name_that_looks_like_algebra_is_read_back(tmp_path):
    source, output = tmp_path / "model.mps", tmp_path / "conflict.lp"
    source.write_text(
        "NAME\nROWS\n G demand\nCOLUMNS\n max(coal) demand 1\nRHS\n rhs demand 5\n"
        "BOUNDS\n UP bound max(coal) 3\nENDATA\n"
    )
    epra.feasible(source, output=output)
    assert {side.name for side in epra.feasible(output).proof} == {"demand", "max(coal)"}
