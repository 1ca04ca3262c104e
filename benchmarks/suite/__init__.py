"""The benchmarks that asv tracks from commit to commit. See docs/benchmarks.md."""

# asv forks each case from one process, so what is imported here is imported once.
import pyamg  # noqa: F401
import scipy.sparse.linalg  # noqa: F401

import epra.solver  # noqa: F401
