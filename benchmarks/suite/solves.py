"""Complete solves at increasing sizes: with defaults, and against the dense baseline."""

from epra import instances

from .common import SolveBenchmark, select_by_scale

FAMILIES = ["streets", "lattice", "web", "panel", "planted", "staircase", "thin"]
PROJECTORS = {
    "dense": {"projector": "dense"},
    "lsqr+jacobi": {"projector": "lsqr", "preconditioner": "jacobi"},
    "cg+jacobi": {"projector": "cg", "preconditioner": "jacobi"},
    "cg+amg": {"projector": "cg", "preconditioner": "amg"},
    "lsqr+amg": {"projector": "lsqr", "preconditioner": "amg"},
}
SIZES = select_by_scale(small=[100], default=[300, 2_000, 10_000, 100_000], large=[1_000_000])
MAX_DENSE_COLUMNS = 2_000  # a QR's time grows eightfold with each doubling, and 1e5 takes 160 GB


class Defaults(SolveBenchmark):
    """Every family, with every setting at its default."""

    param_names = ("family", "columns")
    params = (
        select_by_scale(small=["panel", "planted"], default=FAMILIES),
        select_by_scale(small=[1_000], default=[1_000, 10_000, 100_000], large=[1_000_000]),
    )

    def create_case(self, family, columns):
        return getattr(instances, family)(columns), {}


class _ProjectorComparison(SolveBenchmark):
    """One method with each projector, and without presolve, which would leave them no work.

    The family is `lattice`, where both Jacobi and multigrid reach 1e5 columns.
    """

    param_names = ("projector", "columns")

    def create_case(self, projector, columns):
        settings = {"method": self.method, "presolve": False, **PROJECTORS[projector]}
        return instances.lattice(columns), settings

    def should_run(self, projector, columns):
        if projector == "dense" and columns > MAX_DENSE_COLUMNS:
            return False
        return all(self.get_stats(projector, smaller) for smaller in SIZES if smaller < columns)

    def track_time_over_dense(self, projector, columns):
        """The speed-up's inverse, since asv takes every rise for a regression."""
        dense = projector != "dense" and self.get_stats("dense", columns)
        return self.get_stats(projector, columns).seconds / dense.seconds if dense else float("nan")

    track_time_over_dense.unit = "of the dense baseline's time"


class Newton(_ProjectorComparison):
    method = "newton"
    params = (select_by_scale(small=["dense", "cg+amg"], default=list(PROJECTORS)), SIZES)


class Smooth(_ProjectorComparison):
    method = "smooth"
    params = (select_by_scale(small=["cg+jacobi"], default=list(PROJECTORS)), SIZES)
