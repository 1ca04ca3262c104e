"""Repeat a run over seeds, and cache each result on disk."""

import json
import sys
import time
from contextlib import suppress

from . import plan


class Sampler:
    """The cache at `path` is append-only, so several processes may share it."""

    def __init__(self, path, row_seconds, max_columns):
        self._path, self._row_seconds, self._max_columns = path, row_seconds, max_columns
        self._records = {}
        for line in path.read_text().splitlines() if path.exists() else ():
            with suppress(ValueError):  # a line that was truncated by a kill
                self._records.update(json.loads(line))

    def filter_shapes(self, shapes):
        """Return the `shapes` that have at most `max_columns` columns."""
        return [shape for shape in shapes if shape[-1] <= self._max_columns]

    def sample(self, run, kind, shape, **options):
        """Return MAX_INSTANCE_COUNT records, or only MIN_INSTANCE_COUNT if the runs are slow."""
        print(run.__name__, kind, shape, options, file=sys.stderr, flush=True)
        records, total_seconds = [], 0.0
        for seed in range(plan.MAX_INSTANCE_COUNT):
            is_slow = (
                seed == plan.MIN_INSTANCE_COUNT
                and total_seconds >= plan.MIN_INSTANCE_COUNT * plan.MAX_MEAN_SECONDS
            )
            if is_slow or (seed and total_seconds >= self._row_seconds):
                break
            records.append(self._run_cached(run, kind, shape, seed, **options))
            total_seconds += records[-1]["cost"]
        return records

    def _run_cached(self, run, kind, shape, seed, **options):
        key = json.dumps(
            [run.__name__.removeprefix("run_"), kind, shape, seed, options], sort_keys=True
        )
        if key not in self._records:
            start = time.process_time()
            record = run(kind, shape, seed, **options)
            self._records[key] = record | {"cost": time.process_time() - start}
            with self._path.open("ab", buffering=0) as file:
                file.write(f"\n{json.dumps({key: self._records[key]})}\n".encode())
        return self._records[key]
