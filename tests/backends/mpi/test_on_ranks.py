"""Runs the tests in on_ranks/, with pytest itself on every rank."""

from pathlib import Path

import pytest

FILES = sorted((Path(__file__).parent / "on_ranks").glob("check_*.py"))


@pytest.mark.parametrize("rank_count", [1, 2, 3])
def test_checks_pass_on_every_rank(mpiexec, rank_count):
    job = mpiexec(rank_count, "-m", "pytest", "-q", "--color=no", "-p", "no:cacheprovider", *FILES)
    assert job.returncode == 0, job.stdout + job.stderr
    assert job.stdout.count(" passed") == rank_count
