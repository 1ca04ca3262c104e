"""Launches real MPI jobs, on this machine alone. Skips where MPI or PETSc is missing."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

TIMEOUT = 300  # seconds: a job that takes this long hangs
# Open MPI 5 settings: shared memory only, no ssh, more ranks than cores, and no busy waiting.
ONE_MACHINE = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_plm_ssh_agent": "false",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,sm",
    "OMPI_MCA_smsc": "^cma",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}


@pytest.fixture
def start_mpi_job(tmp_path):
    """Return a function that starts Python with `arguments` on `rank_count` ranks in `tmp_path`."""
    missing = [name for name in ("mpi4py", "petsc4py") if not find_spec(name)]
    missing += [] if shutil.which("mpiexec") else ["mpiexec"]
    if missing:
        pytest.skip(f"needs MPI and PETSc, but lacks {', '.join(missing)}: see docs/distributed.md")

    def start_job(rank_count, *arguments):
        command = ["mpiexec", "-n", str(rank_count), sys.executable, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=tmp_path, env=os.environ | ONE_MACHINE, **pipes)

    return start_job


@pytest.fixture
def mpiexec(start_mpi_job):
    """Like `start_mpi_job`, but the function waits and returns a `CompletedProcess`."""

    def run_job(rank_count, *arguments):
        with start_mpi_job(rank_count, *arguments) as job:
            try:
                output, errors = job.communicate(timeout=TIMEOUT)
            except subprocess.TimeoutExpired:
                job.terminate()  # unlike a kill, this lets mpiexec end its ranks
                pytest.fail("the job hangs:\n" + "".join(job.communicate()))
        return subprocess.CompletedProcess(job.args, job.returncode, output, errors)

    return run_job
