"""An object that is neither an array nor a supported model gets an error with advice."""

import array

import cobra
import numpy as np
import pandas as pd
import pyscipopt
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import epra
from epra.io.models import is_model


def create_instance(module):
    """Return an object of a user's class that derives from a class in `module`."""
    return type("Plan", (type("Model", (), {"__module__": module}),), {})()


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (pyscipopt.Model, "pyscipopt's Model is not supported: .*writeProblem"),
        (cobra.Model, r"cobra's Model is not supported: pass it to epra\.metabolic"),
        (lambda: cobra.Model().solver, "optlang's Model is not supported: .*to_lp"),
        (lambda: create_instance("gurobipy._model"), r"gurobipy's Plan .*model\.write"),
        (lambda: create_instance("docplex.mp.model"), "export_as_lp"),
        (lambda: create_instance("pypsa.networks"), "create_model"),
        (lambda: create_instance("mipmap"), "pass arrays as for scipy's linprog, the path of"),
        (object, "object is not supported: pass arrays"),
    ],
)
def test_unsupported_object_error_gives_advice(make, advice):
    with pytest.raises(epra.InputError, match=advice):
        epra.feasible(make())


def test_array_is_not_a_model():
    row = LinearConstraint([[1]], 0, 1)
    kinds = [None, 2.0, [], [[1]], np.eye(1), sp.eye_array(1), pd.DataFrame([[1]]), row, [row]]
    assert not any(map(is_model, [*kinds, array.array("d", [1])]))
