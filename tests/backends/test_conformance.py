"""The pipeline on a mock device back end, whose arrays cannot be mixed with host arrays."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

import epra
from epra import instances
from epra.arrays import compute_abs_range
from epra.backends.cpu import CpuBackend
from epra.linalg.krylov import ArrayJacobiStrategy
from epra.linalg.selection import StrategySelector
from epra.matrix import Communicator, Matrix
from epra.methods.basic_procedures import FourNormCut, combine_vectors, project_onto_simplex
from epra.methods.least_cost import LeastCostSolver
from epra.methods.protocol import Candidate
from epra.monitor import Monitor
from epra.presolve.reductions import PresolvedProblem
from epra.presolve.scaling import equilibrate
from epra.settings import BASIC_PROCEDURES, Settings
from epra.solver.context import Context
from epra.validation import as_matrix
from epra.verification.certificate import certify


def unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a host array is mixed with device arrays")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value.buffer if isinstance(value, DeviceArray) else value


def wrap(value):
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return DeviceArray(value) if isinstance(value, np.ndarray | np.generic) else value


def call_on_device(function, *arguments, **keywords):
    if keywords.keys() & {"initial", "where"}:
        raise TypeError("CuPy has neither `initial` nor `where`")
    keywords = {name: unwrap(value) for name, value in keywords.items()}
    return wrap(function(*unwrap(arguments), **keywords))


class DeviceArray(NDArrayOperatorsMixin):
    """Like a CuPy array, it supports NumPy's dispatch, and no implicit transfer to the host."""

    METHODS = ("any", "argmin", "astype", "clip", "copy", "max", "min", "sum", "take")

    def __init__(self, buffer):
        self.buffer = np.asarray(buffer)
        self.shape, self.size, self.dtype = self.buffer.shape, self.buffer.size, self.buffer.dtype

    def __array__(self, *arguments, **keywords):
        raise TypeError("implicit transfer to the host")

    def __array_ufunc__(self, ufunc, method, *arguments, **keywords):
        return call_on_device(getattr(ufunc, method), *arguments, **keywords)

    def __array_function__(self, function, types, arguments, keywords):
        return call_on_device(function, *arguments, **keywords)

    def __getattr__(self, name):
        if name not in self.METHODS:
            raise AttributeError(name)
        return partial(call_on_device, getattr(self.buffer, name))

    def __getitem__(self, index):
        return wrap(self.buffer[unwrap(index)])

    def __setitem__(self, index, value):
        self.buffer[unwrap(index)] = unwrap(value)

    def __len__(self):
        return len(self.buffer)

    def __bool__(self):
        return bool(self.buffer)

    def __int__(self):
        return int(self.buffer)

    def __float__(self):
        return float(self.buffer)


class DeviceNamespace:
    def __getattr__(self, name):
        return partial(call_on_device, getattr(np, name))

    def asarray(self, v):
        """The only transfer from the host."""
        return v if isinstance(v, DeviceArray) else DeviceArray(np.array(v))


XP = DeviceNamespace()


class DeviceMatrix(Matrix):
    """Only the required methods of `Matrix`, on device vectors."""

    xp, comm = XP, Communicator()

    def __init__(self, host):
        self._host, self.shape, self.nnz = host, host.shape, host.nnz

    @property
    def T(self):
        return DeviceMatrix(self._host.T)

    def matvec(self, x):
        return call_on_device(self._host.matvec, x)

    def abs_matvec(self, x):
        return call_on_device(self._host.abs_matvec, x)

    def max_abs_terms(self, x):
        return call_on_device(self._host.max_abs_terms, x)

    def compute_normal_diagonal(self, w):
        return call_on_device(self._host.compute_normal_diagonal, w)

    def scale(self, rows, columns):
        return DeviceMatrix(call_on_device(self._host.scale, rows, columns))

    def ldexp(self, rows, columns):
        return DeviceMatrix(call_on_device(self._host.ldexp, rows, columns))

    def compute_abs_range(self):
        return self._host.compute_abs_range()

    def map_values(self, function):
        return DeviceMatrix(self._host.map_values(lambda values: unwrap(function(wrap(values)))))


class DeviceBackend(CpuBackend):
    xp = XP

    def to_device(self, A):
        return DeviceMatrix(A)

    def to_host(self, v):
        return unwrap(v).copy()

    def make_projector_factory(self, A, settings, monitor):
        assert A.xp is XP
        return StrategySelector([ArrayJacobiStrategy(A)], monitor)


def solve_on_device(problem, **options):
    context = Context(Settings(**options), backend=DeviceBackend())
    with context.activate():
        context.enable_next_checkpoint()
        return context.solve(problem.A, problem.free)


def assert_matches_cpu(problem, **options):
    actual, expected = solve_on_device(problem, **options), epra.solve(problem.A, problem.free)
    assert actual.status == expected.status == "solved", actual.message
    assert np.array_equal(actual.B, expected.B) and np.array_equal(actual.N, expected.N)
    assert actual.stats.krylov_steps > 0
    assert epra.verify(problem.A, actual.x, actual.y, problem.free)
    return actual


def make_reducible_problem():
    """Return a problem from which presolve removes the duplicate columns, but not the others."""
    A = sp.hstack([instances.planted(200).A] * 2, format="csr")
    return SimpleNamespace(A=A, free=np.zeros(A.shape[1], bool))


def scale_randomly(A, max_exponent):
    rng = np.random.default_rng(0)
    exponents = (rng.integers(-max_exponent, max_exponent, size) for size in A.shape)
    rows, columns = (sp.diags_array(2.0**each) for each in exponents)
    return rows @ A @ columns


@pytest.mark.parametrize(
    "operation",
    [
        lambda device, host: device + host,
        lambda device, host: host * device,
        lambda device, host: np.where(host > 0, device, 0.0),
        lambda device, host: device[host > 0],
        lambda device, host: np.asarray(device),
        lambda device, host: DeviceMatrix(as_matrix(np.eye(2))).matvec(host),
        lambda device, host: as_matrix(np.eye(2)).matvec(device),
    ],
)
def test_device_array_rejects_host_arrays(operation):
    with pytest.raises(TypeError):
        operation(XP.ones(2), np.ones(2))


@pytest.mark.parametrize("method", ["newton", "smooth"])
@pytest.mark.parametrize("family", ["streets", "web", "planted", "panel"])
def test_partition_matches_cpu(family, method):
    assert_matches_cpu(getattr(instances, family)(400), method=method, presolve=False)


@pytest.mark.parametrize("method", ["newton", "smooth"])
def test_presolved_partition_matches_cpu(method):
    assert assert_matches_cpu(make_reducible_problem(), method=method).stats.presolved_columns


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("rescaling", ["multi", "single"])
@pytest.mark.parametrize("method", BASIC_PROCEDURES)
def test_every_basic_procedure_matches_cpu(method, rescaling, shortcuts):
    options = {"method": method, "rescaling": rescaling, "shortcuts": shortcuts, "presolve": False}
    assert assert_matches_cpu(instances.partition(10, 1), **options).stats.basic_steps > 0


def test_damped_steps_and_residual_correction_match_cpu():
    chain = sp.diags_array([1.0, -300.0], offsets=[0, 1], shape=(8, 9))
    problem = SimpleNamespace(A=chain, free=np.zeros(9, bool))
    result = assert_matches_cpu(problem, presolve=False, balance=False)
    assert any("damped steps" in event for event in result.stats.rungs)


def test_inaccurate_postsolve_is_refined_on_device(monkeypatch):
    postsolve = PresolvedProblem.postsolve

    def perturb_postsolve(self):
        x, y, in_n = postsolve(self)
        return Candidate(x * (1 + 1e-7 * np.cos(np.arange(len(x)))), y, in_n)

    monkeypatch.setattr(PresolvedProblem, "postsolve", perturb_postsolve)
    events = assert_matches_cpu(make_reducible_problem()).stats.rungs
    assert any("refining again" in event for event in events)
    assert not any("without presolve" in event for event in events)


@pytest.mark.parametrize("method", ["newton", "smooth"])
def test_checkpoint_moves_between_cpu_and_device(tmp_path, method):
    problem = instances.streets(200)
    options = {"method": method, "checkpoint": tmp_path / "state", "presolve": False}
    assert epra.solve(problem.A, max_rounds=1, **options).status == "round_limit"
    assert solve_on_device(problem, max_rounds=1, **options).stats.resumed_rounds == 1
    result = epra.solve(problem.A, **options)
    assert (result.status, result.stats.resumed_rounds) == ("solved", 2)
    assert np.array_equal(result.B, np.flatnonzero(problem.in_b))


@pytest.mark.parametrize("max_exponent", [20, 480])
def test_equilibration_and_certificate_run_on_device(max_exponent):
    A = as_matrix(scale_randomly(instances.planted(60).A, max_exponent))
    free = np.zeros(A.shape[1], bool)
    scaled, factors = equilibrate(DeviceMatrix(A), Monitor())
    assert np.log2(np.abs(scaled._host.by_row.data)).std() < 3
    result = epra.solve(scaled._host.to_scipy())
    candidate = [XP.asarray(v) for v in (result.x, result.y, result.x == 0)]
    x, y, _ = factors.unscale_candidate(candidate)
    certificate = certify(DeviceMatrix(A), x, y, XP.asarray(free))
    assert certificate.ok and certificate == certify(A, unwrap(x), unwrap(y), free)


def test_least_cost_solver_converges_on_device():
    A, cost = DeviceMatrix(as_matrix([[1, -1, -1]])), XP.asarray([1.0, 3.0, 2.0])
    factory = DeviceBackend().make_projector_factory(A, Settings(), Monitor())
    solver = LeastCostSolver(A, XP.zeros(3, bool), cost, XP.ones(3), factory)
    iterates = [solver.iterate() for _ in range(8)]
    assert unwrap(iterates[-1].predicted_x) == pytest.approx([0.5, 0, 0.5], abs=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda u, v: combine_vectors((2.0, u), (-0.5, v), (3.0, u)),
        lambda u, v: project_onto_simplex(u / 10, Communicator()),
        lambda u, v: FourNormCut(0.5, Communicator()).compute(abs(u), v)[1],
        lambda u, v: compute_abs_range(u * (v > 0)),
        lambda u, v: compute_abs_range(0 * u),
    ],
)
def test_array_expression_matches_host_kernel(function):
    u, v = np.random.default_rng(0).standard_normal((2, 101))
    assert unwrap(function(XP.asarray(u), XP.asarray(v))) == pytest.approx(function(u, v))
