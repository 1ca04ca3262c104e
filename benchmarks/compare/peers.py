"""General LP solvers (peers), each called once and its solution read as a partition.

Solvers are imported lazily, because highspy and ortools cannot share a process.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.instances import Instance, System

SUPPORT_LP = "maximise sum(t) with A (t + r) = 0, 0 <= t <= 1, r >= 0; B is where t > 1/2"
CLP_INFINITY = 1e30


class PeerAnswer(NamedTuple):
    in_b: np.ndarray
    is_optimal: bool


class Peer(NamedTuple):
    title: str
    package: str
    formulation: str
    solve: Callable[[Instance], PeerAnswer]


def solve_with_highs(solver: str, instance: Instance) -> PeerAnswer:
    matrix, cost, lower, upper = _build_support_lp(instance)
    zeros = np.zeros(matrix.shape[0])
    model, status = run_highs(System(matrix, zeros, zeros, lower, upper), cost, solver=solver)
    in_b = _expand_mask(instance, np.array(model.getSolution().col_value) > 0.5)
    return PeerAnswer(in_b, status == "Optimal")


def run_highs(system: System, cost: np.ndarray, **options: Any) -> tuple[Any, str]:
    """Solve without crossover, and return the Highs object and its status."""
    model = build_highs_model(system, cost, **options)
    model.run()
    return model, model.modelStatusToString(model.getModelStatus())


def build_highs_model(system: System, cost: np.ndarray, **options: Any) -> Any:
    import highspy

    matrix, lp = sp.csc_array(system.A), highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, system.lower, system.upper
    lp.row_lower_, lp.row_upper_ = system.row_lower, system.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    model = highspy.Highs()
    for option, value in {"output_flag": False, "run_crossover": "off", **options}.items():
        if model.setOptionValue(option, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused {option}={value}")
    if model.passModel(lp) == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the model")
    return model


def run_clp(system: System) -> str:
    """Return the status, spelled as in HiGHS, of CLP's default method with no objective."""
    from cylp.cy import CyClpSimplex
    from cylp.cy.CyCoinPackedMatrix import CyCoinPackedMatrix

    A, (row_count, variable_count) = system.A.tocoo(), system.A.shape
    # CLP takes the shape from the entries, so the last corner gets a 0.
    coordinates = np.append(A.row, row_count - 1), np.append(A.col, variable_count - 1)
    matrix = CyCoinPackedMatrix(True, *np.int32(coordinates), np.append(A.data, 0.0))
    lower, upper, row_lower, row_upper = (
        bounds.clip(-CLP_INFINITY, CLP_INFINITY)
        for bounds in (system.lower, system.upper, system.row_lower, system.row_upper)
    )
    model = CyClpSimplex()
    model.logLevel = 0
    model.loadProblem(matrix, lower, upper, np.zeros(variable_count), row_lower, row_upper)
    return model.initialSolve().removeprefix("primal ").capitalize()


def run_pdlp(system: System) -> str:
    """Return the status of PDLP with no objective, at its high-accuracy tolerance of 1e-8."""
    from ortools.linear_solver.python import model_builder_helper as helper

    model, solver = helper.ModelBuilderHelper(), helper.ModelSolverHelper("pdlp")
    variable_data = system.lower, system.upper, np.zeros(system.A.shape[1])
    row_data = system.row_lower, system.row_upper, sp.csr_matrix(system.A)
    model.fill_model_from_sparse_data(*variable_data, *row_data)
    criteria = "eps_optimal_absolute: 1e-8 eps_optimal_relative: 1e-8"
    solver.set_solver_specific_parameters(
        f"num_threads: {get_core_count()} "
        f"termination_criteria {{ simple_optimality_criteria {{ {criteria} }} }}"
    )
    solver.solve(model)
    return solver.status().name.capitalize()


def solve_with_pdlp(instance: Instance) -> PeerAnswer:
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp as solver

    matrix, cost, lower, upper = _build_support_lp(instance)
    lp = solver.QuadraticProgram()
    lp.constraint_matrix, lp.objective_vector = matrix, cost
    lp.variable_lower_bounds, lp.variable_upper_bounds = lower, upper
    lp.constraint_lower_bounds = lp.constraint_upper_bounds = np.zeros(matrix.shape[0])
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=get_core_count())
    answer = solver.primal_dual_hybrid_gradient(lp, settings)
    optimal = answer.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
    return PeerAnswer(_expand_mask(instance, answer.primal_solution > 0.5), optimal)


def solve_with_clarabel(instance: Instance) -> PeerAnswer:
    """With no objective, an interior-point method ends at a strictly complementary pair."""
    import clarabel as solver

    signed = ~instance.free
    (m, n), k = instance.A.shape, int(signed.sum())
    constraint_matrix = sp.csc_matrix(
        sp.vstack([instance.A, -sp.eye_array(n, format="csr")[signed]])
    )
    settings = solver.DefaultSettings()
    settings.verbose = False
    cones = [solver.ZeroConeT(m), solver.NonnegativeConeT(k)]
    answer = solver.DefaultSolver(
        sp.csc_matrix((n, n)), np.zeros(n), constraint_matrix, np.zeros(m + k), cones, settings
    ).solve()
    in_b = _expand_mask(instance, np.array(answer.s)[m:] > np.array(answer.z)[m:])
    return PeerAnswer(in_b, answer.status == solver.SolverStatus.Solved)


def get_core_count() -> int:
    return os.process_cpu_count() or 1


def _build_support_lp(
    instance: Instance,
) -> tuple[sp.csc_matrix, np.ndarray, np.ndarray, np.ndarray]:
    """Return the matrix, costs and bounds of SUPPORT_LP. A free column has no t and a free r."""
    signed = ~instance.free
    k, n = int(signed.sum()), len(signed)
    matrix = sp.csc_matrix(sp.hstack([instance.A[:, signed], instance.A]))
    cost = np.r_[-np.ones(k), np.zeros(n)]
    lower = np.r_[np.zeros(k), np.where(signed, 0, -np.inf)]
    upper = np.r_[np.ones(k), np.full(n, np.inf)]
    return matrix, cost, lower, upper


def _expand_mask(instance: Instance, signed_mask: np.ndarray) -> np.ndarray:
    """Extend `signed_mask` from the sign-constrained columns to all columns."""
    mask = ~instance.free
    mask[mask] = signed_mask[: mask.sum()]
    return mask


def _create_highs_peer(title: str, solver: str) -> Peer:
    formulation = f"the support LP, `solver={solver}`, `run_crossover=off`"
    return Peer(title, "highspy", formulation, partial(solve_with_highs, solver))


PEERS = {
    "highs-simplex": _create_highs_peer("HiGHS simplex", "simplex"),
    "highs-ipx": _create_highs_peer("HiGHS IPX", "ipx"),
    "highs-hipo": _create_highs_peer("HiGHS HiPO", "hipo"),
    "clarabel": Peer(
        "Clarabel",
        "clarabel",
        "A x = 0, x >= 0, no objective; B is where x > s",
        solve_with_clarabel,
    ),
    "pdlp": Peer("PDLP", "ortools", "the support LP, a thread per core", solve_with_pdlp),
}
