from math import inf

import highspy
import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epra
from epra.io.models import convert_to_model

PLANTS, HOURS = pd.Index(["coal", "wind"], name="plant"), pd.Index([8, 9], name="hour")


def build_dispatch_model(**options):
    """Wind is masked at 9, when coal alone cannot meet the demand."""
    model = linopy.Model()
    running = xr.DataArray([[True, True], [True, False]], [PLANTS, HOURS])
    upper = xr.DataArray([4, 3], [PLANTS])
    output = model.add_variables(0, upper, [PLANTS, HOURS], name="output", mask=running)
    spare = model.add_variables(name="spare", integer=True)
    demand = xr.DataArray([6, 5], [HOURS])
    model.add_constraints(output.sum("plant") >= demand, name="demand", **options)
    late = xr.DataArray([False, True], [HOURS])
    coal = output.sel(plant="coal", drop=True)
    model.add_constraints(coal + 2 * coal - spare == 1, name="reserve", mask=late, **options)
    model.add_objective(output.sum() + 2 * spare, sense="max")
    return model


@pytest.mark.parametrize("options", [{}, {"freeze": True}, {"scaling": 0.3}], ids=str)
def test_rows_and_bounds_are_converted(describe_model, options):
    assert describe_model(build_dispatch_model(**options)) == (
        {
            "demand[8]": (6, {"output[coal, 8]": 1, "output[wind, 8]": 1}, inf),
            "demand[9]": (5, {"output[coal, 9]": 1}, inf),
            "reserve[9]": (1, {"output[coal, 9]": 3, "spare": -1}, 1),
        },
        {
            "output[coal, 8]": (0, 4),
            "output[coal, 9]": (0, 4),
            "output[wind, 8]": (0, 3),
            "spare": (-inf, inf),
        },
    )


def test_result_uses_names_and_model_is_unchanged(get_iis):
    model = build_dispatch_model()
    before = {name: model.constraints[name].data.copy(deep=True) for name in model.constraints}
    answer = epra.feasible(model)
    assert get_iis(answer) == {("demand[9]", "lower"), ("output[coal, 9]", "upper")}
    assert answer.notes == ["the objective is ignored", "integrality is relaxed ('spare')"]
    assert answer.row_names == ["demand[8]", "demand[9]", "reserve[9]"]
    assert all(model.constraints[name].data.identical(data) for name, data in before.items())


def test_the_objective_keeps_its_linear_part():
    model = build_dispatch_model()
    objective = convert_to_model(model).objective
    assert (objective.costs.tolist(), objective.maximize) == ([1, 1, 1, 2], True)
    spare = model.variables["spare"]
    model.add_objective(spare * spare + 5 * spare, overwrite=True)
    assert convert_to_model(model).objective.costs.tolist() == [0, 0, 0, 5]
    assert convert_to_model(model).omitted_parts == ("the objective's nonlinear part",)
    assert convert_to_model(model).objective.is_partial


def test_dates_and_unlabeled_axes_give_names():
    model = linopy.Model()
    model.add_variables(coords=[pd.date_range("2030-01-01", periods=1, name="day")], name="x")
    model.add_variables(xr.DataArray(np.zeros((1, 2))), name="y")
    names = ["x[2030-01-01 00:00:00]", "y[0, 0]", "y[0, 1]"]
    assert epra.feasible(model).variable_names == names


@pytest.mark.parametrize("freeze", [False, True])
def test_removed_variable_has_no_column(describe_model, freeze):
    model = linopy.Model()
    model.add_variables(coords=[HOURS], name="gone")
    x = model.add_variables(binary=True, name="x")
    model.add_objective(1 * x)
    model.add_constraints(2 * x <= 1, name="half", freeze=freeze)
    model.remove_variables("gone")
    assert describe_model(model) == ({"half": (-inf, {"x": 2}, 1)}, {"x": (0, 1)})


@pytest.mark.filterwarnings("ignore:Variable .output. has absent slots")
def test_masked_row_is_omitted_and_zero_row_is_kept(get_iis):
    model = build_dispatch_model()
    model.remove_constraints("demand")
    wind = model.variables["output"].sel(plant="wind", drop=True)
    model.add_constraints(wind >= 1, name="green")
    answer = epra.feasible(model)
    assert (answer.feasible, answer.row_names) == (True, ["reserve[9]", "green[8]"])
    assert "although 0 violates it ('green[9]')" in answer.notes[1]
    model.add_constraints(0 * model.variables["spare"] >= 1, name="never")
    assert get_iis(epra.feasible(model)) == {("never", "lower")}


def test_ordered_sets_and_semicontinuous_variables_are_relaxed():
    model = linopy.Model()
    x = model.add_variables(2, 5, [HOURS], name="x", semi_continuous=True)
    model.add_sos_constraints(model.add_variables(0, 1, [HOURS], name="y"), 1, "hour")
    model.add_constraints(x <= 1, name="low")
    answer = epra.feasible(model)
    assert answer.feasible
    assert answer.notes == [
        "nonlinear constraints are omitted ('sos[y]')",
        "semi-continuous bounds are extended to include 0 ('x[8]' and 1 more)",
    ]


def test_indicator_constraint_is_omitted():
    model = build_dispatch_model()
    switch = model.add_variables(binary=True, name="switch")
    model.add_indicator_constraints(switch, 1, model.variables["spare"], "<=", 0, name="off")
    assert convert_to_model(model).nonlinear_constraints == ("off",)
    assert epra.feasible(model).row_names == ["demand[8]", "demand[9]", "reserve[9]"]


@pytest.mark.parametrize("freeze", [False, True])
def test_canceling_terms_sum_to_zero(describe_model, freeze):
    model = linopy.Model()
    x, y = model.add_variables(name="x"), model.add_variables(name="y")
    model.add_constraints(0.1 * y + x + 0.2 * y - 0.3 * y >= 1, name="r", freeze=freeze)
    model.add_objective(0.1 * y + 0.2 * y - 0.3 * y + x)
    assert describe_model(model)[0] == {"r": (1, {"x": 1}, inf)}
    assert convert_to_model(model).objective.costs.tolist() == [1, 0]


def test_nan_bound_error_names_the_variable():
    model = linopy.Model()
    model.add_variables(0, xr.DataArray([1, np.nan], [HOURS]), name="x")
    with pytest.raises(epra.InputError, match=r"variable 'x\[9\]' must lie between 0.0 and nan"):
        epra.feasible(model)


def test_empty_model_is_feasible():
    assert epra.feasible(linopy.Model())


def test_written_repair_is_solved_by_highs(tmp_path):
    path = tmp_path / "mended.lp"
    epra.feasible(
        build_dispatch_model(), repair=True, keep=["demand[*]", "output[coal, 8]"], output=path
    )
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    assert highs.getObjectiveValue() == pytest.approx(4 + 5 + 3 + 2 * 14)
