"""One projection under uneven weights, with each projector and preconditioner."""

import numpy as np

from epra import instances

from .common import select_by_scale

PRECONDITIONERS = ["none", "jacobi", "amg", "approx-chol", "factor", "extended"]
STRATEGIES = [
    "dense",
    *(f"{solver}+{name}" for solver in ("cg", "lsqr") for name in PRECONDITIONERS),
]
STRATEGY_VALUES = select_by_scale(small=["dense", "cg+amg", "lsqr+jacobi"], default=STRATEGIES)
COLUMN_VALUES = select_by_scale(small=[200], default=[2_000])

WEIGHT_SPREAD = 100  # the paper's method at its first cap
ACCURACY = 1e-6  # of the image, relative to |z|
DRIFT = 1e-3  # how far z has moved since the projection that gives the warm start


class _ProjectionBenchmark:
    rounds = 1
    warmup_time = 0
    repeat = (3, 10, 0.3)

    def prepare(self, strategy, columns):
        # Private modules are imported here, so that the other benchmarks load on release 0.3.
        from epra.linalg import CpuStrategySelector
        from epra.monitor import Monitor
        from epra.settings import Settings
        from epra.validation import as_matrix

        self.selector_class = CpuStrategySelector
        projector, _, preconditioner = strategy.partition("+")
        self.settings = Settings(projector=projector, preconditioner=preconditioner or "auto")
        self.A = as_matrix(instances.streets(columns).A)
        self.monitor = Monitor()
        rng = np.random.default_rng(0)
        self.weights = WEIGHT_SPREAD ** -rng.random(self.A.shape[1])
        self.z, self.perturbation = rng.random((2, self.A.shape[1]))
        self.error = ACCURACY * np.linalg.norm(self.z)

    def create_projector(self):
        projector = self.selector_class(self.A, self.settings, self.monitor).create_projector()
        projector.set_weights(self.weights)
        return projector

    def project(self, projector, z, start=None):
        projection = projector.project(z, error=self.error, start=start)
        if not projection.converged:
            raise RuntimeError("the projection did not converge")
        return projection


class FirstProjection(_ProjectionBenchmark):
    """The first projection under new weights, which pays for the QR or the preconditioner."""

    number = 1
    param_names = ("strategy", "columns")
    params = (STRATEGY_VALUES, COLUMN_VALUES)

    def setup(self, strategy, columns):
        self.prepare(strategy, 8)
        self.project(self.create_projector(), self.z)  # late imports stay out of the timing
        self.prepare(strategy, columns)

    def time_project(self, strategy, columns):
        self.project(self.create_projector(), self.z)

    def peakmem_project(self, strategy, columns):
        self.project(self.create_projector(), self.z)


class RepeatedProjection(_ProjectionBenchmark):
    """A further projection under the same weights, from zero or from the last y."""

    param_names = ("strategy", "start", "columns")
    params = (STRATEGY_VALUES, ["cold", "warm"], COLUMN_VALUES)

    def setup(self, strategy, start, columns):
        self.prepare(strategy, columns)
        self.projector = self.create_projector()
        last = self.project(self.projector, self.z + DRIFT * self.perturbation)
        self.start = last.y if start == "warm" else None

    def time_project(self, strategy, start, columns):
        self.project(self.projector, self.z, self.start)

    def track_krylov_steps(self, strategy, start, columns):
        before = self.monitor.stats.krylov_steps
        self.project(self.projector, self.z, self.start)
        return self.monitor.stats.krylov_steps - before

    track_krylov_steps.unit = "iterations"
