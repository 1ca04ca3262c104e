"""Linear systems, model files and regressions."""

import pickle
from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

import epra
from epra import instances

from .common import select_by_scale

# The usual size of each shape, and the large one.
SHAPES = {
    "power": (30_000, 100_000),
    "freight": (30_000, 100_000),
    "heat": (10_000, 30_000),
    "tables": (30_000, 100_000),
    "factory": (30_000, 100_000),
    "words": (10_000, 30_000),
}
# Their factors fill in.
ITERATIVE_SHAPES = ("pagerank", "masonry", "scan", "traffic", "uneven-heat")
REGRESSIONS = {
    "logit": lambda rows: instances.logit(rows),
    "logit+dummy": lambda rows: instances.logit(rows, separated=rows // 1000),
    "workers": lambda rows: instances.workers(rows),
}


class _ApplicationBenchmark(ABC):
    """Time, peak memory and counts of one answer. A wrong answer fails the benchmark."""

    number = 1
    rounds = 1
    warmup_time = 0
    repeat = (1, 10, 1.0)
    param_names = ("case",)

    @abstractmethod
    def generate_problem(self, kind, size): ...

    @abstractmethod
    def solve_problem(self, problem): ...

    def setup_cache(self):  # noqa: B027
        """With this defined, asv runs all of a commit's cases in one fresh directory."""

    def setup(self, case):
        kind, _, size = case.partition(":")
        self.solve_problem(
            self.generate_problem(*self.warm_up_case)
        )  # late imports stay out of the timing
        self.problem = self.generate_problem(kind, int(size))

    def get_stats(self, case):
        cache_path = Path(case.replace(":", "-") + ".pickle")
        if not cache_path.exists():
            cache_path.write_bytes(pickle.dumps(self.solve_problem(self.problem).stats))
        return pickle.loads(cache_path.read_bytes())

    def time_answer(self, case):
        self.solve_problem(self.problem)

    def peakmem_answer(self, case):
        self.solve_problem(self.problem)

    def track_rounds(self, case):
        return self.get_stats(case).rounds

    def track_krylov_steps(self, case):
        return self.get_stats(case).krylov_steps

    track_rounds.unit = "outer iterations"
    track_krylov_steps.unit = "iterations"


class Feasible(_ApplicationBenchmark):
    warm_up_case = ("heat", 8)
    params = (
        select_by_scale(
            small=["power:1000", "words:300"],
            default=[f"{shape}:{size}" for shape, (size, _) in SHAPES.items()],
            large=[f"{shape}:{size}" for shape, (_, size) in SHAPES.items()],
        ),
    )

    def generate_problem(self, kind, size):
        return getattr(instances, kind)(size)

    def solve_problem(self, problem):
        answer = epra.feasible(problem.constraints, problem.bounds)
        if not answer.feasible:
            raise RuntimeError(repr(answer))
        if problem.implicit_equalities == 0 and answer.implicit_equalities:
            raise RuntimeError("the system has no implicit equality")
        return answer


class IterativeFeasible(Feasible):
    repeat = 1
    params = (
        select_by_scale(
            small=["masonry:1000"],
            default=[f"{shape}:30000" for shape in ITERATIVE_SHAPES],
            large=[
                f"{shape}:{size}" for shape in ITERATIVE_SHAPES for size in (100_000, 1_000_000)
            ],
        ),
    )

    def generate_problem(self, kind, size):
        if kind == "uneven-heat":
            return instances.heat(size, centred=False)
        return super().generate_problem(kind, size)


class Separation(_ApplicationBenchmark):
    warm_up_case = ("workers", 100)
    params = (
        select_by_scale(
            small=["logit+dummy:5000", "workers:1000"],
            default=[f"{kind}:100000" for kind in REGRESSIONS],
            large=[f"{kind}:1000000" for kind in REGRESSIONS],
        ),
    )

    def generate_problem(self, kind, size):
        return REGRESSIONS[kind](size)

    def solve_problem(self, problem):
        answer = epra.separation(y=problem.y, x=problem.x, fe=problem.fe, family=problem.family)
        if answer.status != "solved":
            raise RuntimeError(repr(answer))
        if not np.array_equal(answer.separated, np.flatnonzero(problem.separated)):
            raise RuntimeError("the separated rows are not the known ones")
        return answer


class ReadModel:
    number = 1
    rounds = 1
    repeat = (3, 10, 1.0)
    param_names = ("format", "variables")
    params = (
        select_by_scale(small=["lp.gz"], default=["mps", "mps.gz", "lp", "lp.gz"]),
        select_by_scale(small=[1_000], default=[100_000], large=[1_000_000]),
    )

    def setup_cache(self):
        from epra.io import models  # private, and elsewhere in release 0.3

        for variables in self.params[1]:
            model = models.Model(instances.power(variables).to_linear_system())
            for suffix in self.params[0]:
                models.write_model(f"{variables}.{suffix}", model)

    def setup(self, suffix, variables):
        from epra.io.models import read_model

        self.read_model = read_model

    def time_read(self, suffix, variables):
        self.read_model(f"{variables}.{suffix}")

    def peakmem_read(self, suffix, variables):
        self.read_model(f"{variables}.{suffix}")
