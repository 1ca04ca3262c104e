"""Time and verify one solver on one instance, in a fresh process."""

import multiprocessing
import os
import resource
import sys
import time
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from peers import PEERS

import epra
from epra.instances import Instance, web

STARTUP_TIMEOUT_SECONDS = 120
MAX_ADDRESS_SPACE = 16 * 2**30  # a factor that fills in must fail before the machine does
# A short run is repeated, for every solver alike, and its best time kept.
MAX_REPEATS, REPEAT_SECONDS = 5, 0.5


@dataclass(frozen=True)
class Outcome:
    """The result of one run. Field names and verdict values are those of the saved JSON."""

    verdict: str  # right, wrong, undecided, timeout, crash, or unable (to start)
    seconds: float = 0.0  # of a timeout, the limit
    peak_mb: float = 0.0  # of the whole process: interpreter, libraries, matrix and solve
    krylov_steps: int = 0
    detail: str = ""

    @property
    def is_correct(self) -> bool:
        return self.verdict == "right"


class Trial(Protocol):
    """A measurement that is pickled to a worker process."""

    def prepare(self) -> None:
        """Do the untimed set-up, such as a tiny solve that loads the code."""

    def solve(self) -> Any: ...

    def verify(self, answer: Any) -> Outcome:
        """Return the outcome of `answer`. The worker adds time and memory."""


@dataclass
class PartitionTrial:
    """Computes the partition of `instance`. `solver` is "epra" or a key of PEERS."""

    solver: str
    instance: Instance
    settings: dict[str, Any]

    def prepare(self) -> None:
        replace(self, instance=web(60)).solve()

    def solve(self) -> Any:
        if self.solver in PEERS:
            return PEERS[self.solver].solve(self.instance)
        return epra.solve(self.instance.A, self.instance.free, **self.settings)

    def verify(self, answer: Any) -> Outcome:
        verdict, detail = _verify_partition(self.solver, self.instance, answer)
        steps = 0 if self.solver in PEERS else answer.stats.krylov_steps
        return Outcome(verdict, krylov_steps=steps, detail=detail)


def run_partition_trial(solver: str, instance: Instance, limit: float, **settings: Any) -> Outcome:
    return run_trial(PartitionTrial(solver, instance, settings), limit)


def run_trial(trial: Trial, limit: float) -> Outcome:
    """Run `trial` in a fresh process, for at most `limit` seconds."""
    parent_pipe, child_pipe = multiprocessing.Pipe()
    worker = multiprocessing.get_context("spawn").Process(target=_run_worker, args=(child_pipe,))
    worker.start()
    child_pipe.close()
    try:
        parent_pipe.send(trial)
        # The worker sends a message before the solve, after it, and after verification.
        for timeout, verdict in (
            (STARTUP_TIMEOUT_SECONDS, "unable"),
            (limit, "timeout"),
            (None, ""),
        ):
            if not parent_pipe.poll(timeout):
                return Outcome(verdict, timeout)
            if outcome := parent_pipe.recv():
                break
        return outcome
    except EOFError, ConnectionError:
        return Outcome("crash", detail="the process died")
    finally:
        worker.kill()
        worker.join()


def _run_worker(pipe: Connection) -> None:
    trial = pipe.recv()
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (MAX_ADDRESS_SPACE, MAX_ADDRESS_SPACE))
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # HiGHS prints a banner regardless
    failure = "unable"
    try:
        trial.prepare()
        failure = "crash"
        pipe.send(None)
        answer, seconds = _time_solve(trial)
        pipe.send(None)
        peak_mb = _get_peak_bytes() / 1e6
        for _ in range(min(int(REPEAT_SECONDS / seconds), MAX_REPEATS - 1)):
            seconds = min(seconds, _time_solve(trial)[1])
        pipe.send(replace(trial.verify(answer), seconds=seconds, peak_mb=peak_mb))
    except Exception as error:
        pipe.send(Outcome(failure, detail=repr(error)[:200]))


def _time_solve(trial: Trial) -> tuple[Any, float]:
    start = time.perf_counter()
    return trial.solve(), time.perf_counter() - start


def _verify_partition(solver: str, instance: Instance, answer: Any) -> tuple[str, str]:
    """Return the verdict and detail. A peer must identify B; epra must also prove it."""
    if solver in PEERS:
        in_b, is_decided = answer
    elif answer.status != "solved":
        return "undecided", str(answer.status)
    elif not (certificate := epra.verify(instance.A, answer.x, answer.y, instance.free)):
        return "wrong", certificate.reason
    else:
        in_b, is_decided = np.zeros_like(instance.in_b), True
        in_b[answer.B] = True
    if mismatch_count := np.count_nonzero(in_b != instance.in_b):
        return (
            "wrong" if is_decided else "undecided",
            f"{mismatch_count} columns are in the wrong set",
        )
    return "right", ""


def _get_peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux's ru_maxrss would count the peak of the parent process too.
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])
