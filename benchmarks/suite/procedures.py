"""The paper's method, with each basic procedure and each rescaling."""

from epra import instances

from .common import SolveBenchmark, select_by_scale

PROCEDURES = ["smooth", "perceptron", "von-neumann", "away-steps"]


class _ProjectionRescalingBenchmark(SolveBenchmark):
    def track_basic_steps(self, *params):
        return self.get_stats(*params).basic_steps

    track_basic_steps.unit = "iterations"


class BasicProcedure(_ProjectionRescalingBenchmark):
    """Small, because all but the smooth perceptron take a number of steps that grows like n²."""

    param_names = ("method", "projector")
    params = (
        select_by_scale(small=["perceptron"], default=PROCEDURES),
        select_by_scale(small=["cg"], default=["dense", "cg"]),
    )

    def create_case(self, method, projector):
        return instances.web(150), {"method": method, "projector": projector, "presolve": False}


class Rescaling(_ProjectionRescalingBenchmark):
    """The paper's own setting: a controlled instance, the smooth perceptron and a QR."""

    param_names = ("rescaling", "columns")
    params = (
        select_by_scale(small=["single"], default=["multi", "single"]),
        select_by_scale(small=[10], default=[10, 30]),
    )

    def create_case(self, rescaling, columns):
        settings = {"method": "smooth", "rescaling": rescaling, "projector": "dense"}
        # Equilibration would undo the small entries of x, which make the instance hard.
        no_preprocessing = {"presolve": False, "balance": False}
        return instances.controlled(columns // 2, columns), settings | no_preprocessing
