"""The benchmark sizes, and the measurements common to all solves."""

import os
import pickle
from abc import ABC, abstractmethod
from pathlib import Path

import epra
from epra import instances

SCALE = os.environ.get("EPRA_BENCH", "default")
if SCALE not in ("small", "default", "large"):
    raise ValueError(f"EPRA_BENCH must be small, default or large, not {SCALE!r}")


def select_by_scale(*, small, default, large=()):
    """Return a parameter's values for EPRA_BENCH. `large` extends `default`."""
    return {"small": small, "default": default, "large": [*default, *large]}[SCALE]


# A case that takes longer is skipped, so that the suite ends in time on a slow commit too.
MAX_SECONDS = 150 if SCALE == "large" else 30


def solve(instance, settings):
    """Return the statistics, or None at the time limit. Raise unless the partition is correct."""
    result = epra.solve(instance.A, instance.free, **settings)
    if result.status == "time_limit":
        return None
    if result.status != "solved":
        raise RuntimeError(repr(result))
    if len(result.B) != instance.in_b.sum() or not instance.in_b[result.B].all():
        raise RuntimeError("the partition is not the known one")
    return result.stats


class SolveBenchmark(ABC):
    """Time, peak memory and counts of a solve. A subclass turns its parameters into a case."""

    number = 1
    rounds = 1
    warmup_time = 0
    repeat = (1, 10, 1.0)  # samples: at least, at most, and seconds after which to stop

    @abstractmethod
    def create_case(self, *params):
        """Return the instance and the settings for `params`."""

    def setup_cache(self):  # noqa: B027
        """With this defined, asv runs all of a commit's solves in one fresh directory."""

    def setup(self, *params):
        if self.get_stats(*params) is None:
            raise NotImplementedError  # asv's way to skip a case
        self.instance, self.settings = self.create_case(*params)
        solve(instances.streets(8), self.settings)  # late imports stay out of the timing

    def should_run(self, *params):
        return True

    def get_stats(self, *params):
        """Return the statistics of one solve, cached on disk: each metric has its own process."""
        cache_path = Path("-".join(map(str, [type(self).__name__, *params])) + ".pickle")
        if not cache_path.exists():
            stats = None
            if self.should_run(*params):
                instance, settings = self.create_case(*params)
                solve(instances.streets(8), settings)
                stats = solve(instance, settings | {"time_limit": MAX_SECONDS})
            cache_path.write_bytes(pickle.dumps(stats))
        return pickle.loads(cache_path.read_bytes())

    def time_solve(self, *params):
        solve(self.instance, self.settings)

    def peakmem_solve(self, *params):
        solve(self.instance, self.settings)

    def track_rounds(self, *params):
        return self.get_stats(*params).rounds

    def track_projections(self, *params):
        return self.get_stats(*params).projections

    def track_krylov_steps(self, *params):
        return self.get_stats(*params).krylov_steps

    track_rounds.unit = "outer iterations"
    track_projections.unit = "projections"
    track_krylov_steps.unit = "iterations"
