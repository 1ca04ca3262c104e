import os
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations
from threading import Barrier

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import epra
from epra import instances
from epra.threads import limit_blas_threads, load_blas


def get_blas_thread_counts():
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}


@pytest.fixture(autouse=True)
def set_four_blas_threads():
    load_blas()
    with threadpool_limits(4, user_api="blas"):
        if sys.platform == "darwin" and not get_blas_thread_counts():
            pytest.skip("Accelerate has no thread count to set")
        yield


@pytest.mark.parametrize("order", list(permutations([1, 2, 8])))
def test_blas_limits_may_end_in_any_order(order):
    blocks = {threads: limit_blas_threads(threads) for threads in (2, 8, 1)}
    for block in blocks.values():
        block.__enter__()
    for threads in order:
        assert get_blas_thread_counts() == {min(*blocks, 4)}
        blocks.pop(threads).__exit__(None, None, None)
    assert get_blas_thread_counts() == {4}


def test_concurrent_solves_restore_host_thread_count():
    A, barrier = instances.planted(200).A, Barrier(3)

    def run_solve(max_rounds):
        def wait_for_other_threads(record):
            if record.round == 1:
                barrier.wait(60)
            assert get_blas_thread_counts() == {1}

        return epra.solve(A, threads=1, max_rounds=max_rounds, callback=wait_for_other_threads)

    with ThreadPoolExecutor(3) as pool:
        assert all(result.stats.rounds for result in pool.map(run_solve, [1, 3, 50]))
    assert get_blas_thread_counts() == {4}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_fork_drops_limits_of_other_threads():
    block = limit_blas_threads(1)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(block.__enter__).result()
        if not (child := os.fork()):
            os._exit(get_blas_thread_counts() != {4})
        block.__exit__(None, None, None)
    assert os.waitpid(child, 0)[1] == 0
