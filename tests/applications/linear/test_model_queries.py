"""Queries on the objective, integers and center, in the library, the summary and the JSON."""

import json
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import epra
from epra.applications.linear import queries
from epra.applications.linear.barrier import BarrierParameters
from epra.cli import main
from epra.io.models import read_model

RESALE = "max\n 3 sold - 2 bought\nst\n a: sold - bought - made <= 1\nbounds\n made <= 4\n"
SHARES = "min\n a\nst\n total: a + b + spare <= 1\n cover: a + b >= 1\n"


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_lp(text):
    Path("model.lp").write_text(f"{text}end\n")
    return "model.lp"


def run_json(capsys, text, *flags, code=0):
    assert main(["lp", write_lp(text), "--json", *flags]) == code
    return json.loads(capsys.readouterr().out)


def test_unbounded_flag_is_suggested_and_returns_ray(capsys):
    assert main(["lp", write_lp(RESALE)]) == 0
    assert "is unbounded, add --unbounded" in capsys.readouterr().out
    assert run_json(capsys, RESALE)["unbounded"] is None
    document = run_json(capsys, RESALE, "--unbounded")
    assert document["unbounded"] is True and document["notes"] == []
    assert document["ray"].keys() == {"sold", "bought"} and document["ray"]["bought"] == 1
    assert 2 / 3 < document["ray"]["sold"] <= 1


@pytest.mark.parametrize(
    "text",
    [RESALE + " bought <= 9\n", "st\n a: x >= 1\n", "min\n -y\nst\n a: x + z <= -1\n"],
    ids=["bounded", "no objective", "infeasible"],
)
def test_bounded_or_infeasible_model_has_no_ray(text):
    result = epra.feasible(write_lp(text), unbounded=True)
    assert result.unbounded is False and result.ray is None


def test_nonlinear_objective_is_undecided(capsys):
    text = "min\n - x + [ 2 x ^ 2 ] / 2\nst\n a: x >= 1\n"
    document = run_json(capsys, text, "--unbounded", code=1)
    assert document["feasible"] and document["unbounded"] is None
    assert "not one linear function" in document["notes"][-1]


def test_message_names_relaxed_part_of_model(capsys):
    result = epra.feasible(write_lp(RESALE + "general\n sold\n"), unbounded=True, repair=True)
    assert result.feasible and result.integer_feasible is None
    lines = result.summary().splitlines()
    assert lines[0].startswith("The relaxation is feasible") and "not decided" in lines[0]
    assert lines[1].startswith("The relaxation is unbounded")
    assert "nothing to repair" not in result.summary()
    document = run_json(capsys, "st\n a: x >= 1\n round: [ x ^ 2 ] <= 0.5\n")
    assert document["left_out"] == ["round"] and document["feasible"]
    assert document["message"].startswith("without 1 nonlinear constraint, the rest is")


def test_integer_refutation_lists_steps(capsys):
    document = run_json(capsys, "st\n a: 4 n >= 9\n b: n + y <= 2.5\ngeneral\n n\n")
    assert document["feasible"] is True and document["integer_feasible"] is False
    step = {"name": "n", "kind": "variable", "side": "lower", "bound": 3, "reason": "a"}
    assert document["integer_steps"] == [
        {**step, "unrounded": pytest.approx(2.25)},
        {**step, "side": "upper", "bound": 2, "reason": "b", "unrounded": pytest.approx(2.5)},
    ]
    bounds = {side["side"]: side["bound"] for side in document["integer_conflict"]}
    assert bounds == {"lower": 3, "upper": 2}
    assert run_json(capsys, "st\n a: n <= -1\ngeneral\n n\n")["integer_feasible"] is False
    assert run_json(capsys, "st\n a: n <= -1\n")["integer_feasible"] is None


def test_center_and_reduced_model_are_reported(capsys):
    document = run_json(capsys, SHARES + "general\n b\n", "--centre", "--reduce", "-o", "less.mps")
    assert (document["centre"], document["dimension"], document["output"]) == (True, 1, "less.mps")
    assert document["x"] == pytest.approx({"a": 0.5, "b": 0.5, "spare": 0})
    reduced = read_model("less.mps")
    bounds = dict(zip(reduced.system.names, reduced.system.bounds.tolist(), strict=True))
    assert [bounds[name] for name in ("total", "cover", "spare")] == [[1, 1], [1, 1], [0, 0]]
    assert bounds["a"] == [0, np.inf] and len(reduced.integers) == 1 and reduced.objective


def test_infeasible_model_has_no_center_or_reduction():
    result = epra.feasible(
        write_lp("st\n a: x <= -1\n"), centre=True, reduce=True, output="less.lp"
    )
    assert result.centre is False and result.dimension is None and not Path("less.lp").exists()
    assert "cannot be reduced" in result.notes[-1]


def test_fixed_variables_are_summarized_last():
    pairs = "".join(f" up{k}: 2 p{k} <= 6\n down{k}: - p{k} <= -3\n" for k in range(30))
    result = epra.feasible(write_lp(f"{SHARES}{pairs} off: q <= 0\n"))
    assert len(result.implicit_equalities) == 65
    assert result.pinned == [*(f"p{k}" for k in range(30)), "q"]
    lines = result.summary().splitlines()
    assert [line.split()[1] for line in lines[2:5]] == ["total", "cover", "spare"]
    assert lines[5].startswith("31 variables are each fixed by a pair of inequalities: p0, p1")


def test_verdict_only_omits_analysis(capsys):
    document = run_json(capsys, SHARES, "--verdict-only")
    assert (document["feasible"], document["message"]) == (True, "feasible")
    assert document["implicit_equalities"] is None and document["pinned"] is None
    assert document["x"]["a"] + document["x"]["b"] == pytest.approx(1)
    result = epra.feasible(write_lp(SHARES + " more: a >= 2\n"), verdict_only=True)
    assert result.feasible is False and result.proof
    assert result.irreducible is None and result.implicit_equalities is None


def test_status_survives_center_iteration_limit(capsys, monkeypatch):
    monkeypatch.setattr(
        "epra.applications.linear.barrier.PARAMETERS", BarrierParameters(max_iterations=1)
    )
    document = run_json(capsys, "st\n a: x + 2 y <= 4\n b: 3 x + y <= 5\n", "--centre", code=1)
    assert document["feasible"] and document["centre"] is None and document["dimension"] == 2
    assert "the centre was not reached" in document["notes"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unbounded": True}, "pass its costs as c"),
        ({"unbounded": True, "c": [np.inf]}, "every cost must be finite"),
        ({"centre": "yes"}, "centre must be True or False"),
        ({"reduce": True}, "writes a model"),
        ({"reduce": True, "output": "a.csv"}, "writes a model"),
        ({"reduce": True, "repair": True, "output": "a.lp"}, "exclude each other"),
        ({"verdict_only": True, "why": "x[0]"}, "verdict_only and why exclude"),
        ({"verdict_only": True, "centre": True}, "verdict_only and centre exclude"),
    ],
)
def test_invalid_option_combinations_raise_input_error(options, message):
    with pytest.raises(epra.InputError, match=message):
        epra.feasible([[1]], [1], **options)


def test_exact_mode_rejects_rounded_model():
    model = read_model(write_lp(SHARES))
    assert epra.feasible(model, exact="decimal").exact
    assert epra.feasible(replace(model, is_rounded=True)).feasible
    with pytest.raises(epra.InputError, match="rounded as they are read"):
        epra.feasible(replace(model, is_rounded=True), exact="decimal")


@pytest.mark.parametrize("step", ["find_improving_ray", "refute_by_rounding", "Face.find_center"])
def test_interrupt_after_status_keeps_status(step, monkeypatch):
    owner, _, name = step.rpartition(".")
    owner = getattr(queries, owner, queries)
    original = getattr(owner, name)

    def interrupt_step(*arguments):
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupt_step)
    text = "max\n obj: x\nst\n a: x + 2 y <= 4\n b: 3 x + y <= 5\ngeneral\n y\n"
    result = epra.feasible(write_lp(text), centre=True, unbounded=True)
    assert result.feasible and result.certificate.ok and result.centre is None
    assert result.x[0] + 2 * result.x[1] < 4
    assert any(note.endswith("interior point: the search was interrupted") for note in result.notes)


def test_unknown_face_has_no_center_or_dimension(monkeypatch):
    original = queries.FeasibilityAnalysis.run

    def run_with_widened_bounds(*arguments):
        result = original(*arguments)
        return replace(
            result, _result=replace(result._result, notes=(queries.RELAXED_EQUALITIES_NOTE,))
        )

    monkeypatch.setattr(queries.FeasibilityAnalysis, "run", run_with_widened_bounds)
    result = epra.feasible([[1, 1]], [1], bounds=(0, None), centre=True)
    assert result.feasible and result.centre is None and result.dimension is None
