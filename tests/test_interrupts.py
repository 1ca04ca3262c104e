import ctypes
import gc
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import epra
from epra import instances, interrupts

A = instances.planted(60).A
PATHWAY = Path(__file__).parents[1] / "examples" / "pathway.json"
CALLS = {
    "solve": lambda: epra.solve(A, threads=1),
    "feasible": lambda: epra.feasible([[1, 1], [-1, -1], [1, 0]], [1, -2, 5]),
    "separation": lambda: epra.separation(y=[0, 0, 1, 2], x=[1, 2, 0, 0]),
    "metabolic": lambda: epra.metabolic(PATHWAY),
}


@contextmanager
def use_sigint_handler(handler):
    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def set_default_handler():
    with use_sigint_handler(signal.default_int_handler):
        yield
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def send_sigint(*_):
    signal.raise_signal(signal.SIGINT)


def run_with_interrupt(call_index, call, signal_count=1):
    """Send SIGINT at function call `call_index`. Return the result and the called names."""
    names = []

    def on_profile_event(frame, event, _):
        if event == "call" and (names or frame.f_code.co_filename == interrupts.__file__):
            names.append(frame.f_code.co_name)
            if len(names) - 1 == call_index:
                for _ in range(signal_count):
                    send_sigint()

    gc.disable()  # the finalisers of other tests' garbage would shift the count
    sys.setprofile(on_profile_event)
    try:
        return call(), names
    except KeyboardInterrupt:
        raise AssertionError(f"Ctrl-C escaped from {names[call_index]}") from None
    finally:
        sys.setprofile(None)
        gc.enable()


def test_sigint_at_any_call_interrupts_solve_and_restores_state():
    CALLS["solve"]()
    blas, (result, names) = threadpool_info(), run_with_interrupt(-1, CALLS["solve"])
    assert result.status == "solved"
    total = len(names)
    for call_index in [
        *range(1, 60),
        *range(60, total - 60, total // 60),
        *range(total - 60, total),
    ]:
        result, _ = run_with_interrupt(call_index, CALLS["solve"], signal_count=1 + call_index % 3)
        assert result.status == "interrupted" and result.is_guess, names[call_index]
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler, names[call_index]
    assert threadpool_info() == blas and CALLS["solve"]().status == "solved"


@pytest.mark.parametrize("name", ["separation", "metabolic"])
def test_sigint_after_reading_interrupts_application(name):
    CALLS[name]()
    answer, names = run_with_interrupt(-1, CALLS[name])
    assert answer.status == "solved"
    for call_index in np.linspace(names.index("as_matrix"), len(names) - 1, 12).astype(int):
        answer, _ = run_with_interrupt(call_index, CALLS[name])
        assert answer.status == "interrupted", names[call_index]


@pytest.mark.parametrize("keep", [None, "A_ub[1]"])
def test_sigint_after_decision_keeps_status_and_output(tmp_path, keep):
    path = tmp_path / "repaired.lp"

    def report_verdict(_):
        pass

    def run_repair():
        path.unlink(missing_ok=True)
        rows, limits = [[1, 1, 0], [-1, -1, 0], [0, 0, -1]], [1, -2, -7]
        options = {"repair": True, "conflicts": True, "keep": keep, "on_verdict": report_verdict}
        return epra.feasible(rows, limits, bounds=(0, 5), output=path, **options)

    run_repair()
    _, names = run_with_interrupt(-1, run_repair)
    answer, _ = run_with_interrupt(names.index("as_matrix"), run_repair)
    assert (answer.status, answer.feasible, answer.output) == ("interrupted", None, None)
    for call_index in np.linspace(names.index("report_verdict"), len(names) - 1, 25).astype(int):
        answer, _ = run_with_interrupt(call_index, run_repair)
        assert (answer.status, answer.feasible) == ("solved", False), names[call_index]
        assert answer.certificate.ok and answer.conflicts[0] == answer.proof
        if keep is None or call_index >= names.index("find_relaxation"):
            assert answer.repair and answer.output == str(path) and epra.feasible(path)


def test_sigint_after_decision_adds_note():
    answer = epra.feasible([[1], [-1]], [1, -2], repair=True, on_verdict=send_sigint)
    assert answer.feasible is False and answer.repairable and not answer.repair_is_least
    assert "interrupted after the verdict" in answer.notes[-1]


def test_sigint_while_reading_raises_immediately():
    CALLS["metabolic"]()
    _, names = run_with_interrupt(-1, CALLS["metabolic"])
    with pytest.raises(AssertionError, match="escaped"):
        run_with_interrupt(names.index("read_source"), CALLS["metabolic"])


def test_sigint_aborts_blocking_callback():
    def wait(record):
        send_sigint()
        time.sleep(600)

    result = epra.solve(A, callback=wait)
    assert (result.status, result.stats.rounds) == ("interrupted", 1)


def test_sigint_takes_precedence_over_input_error():
    class InvalidArray:
        def __array__(self, *_, **__):
            send_sigint()
            raise ValueError

    with pytest.raises(KeyboardInterrupt):
        epra.solve(InvalidArray())


def test_host_handler_decides_whether_sigint_interrupts():
    received = []
    with use_sigint_handler(lambda *_: received.append(1)):
        result = epra.solve(A, callback=send_sigint)
    assert result.status == "solved" and len(received) == result.stats.rounds
    with use_sigint_handler(signal.SIG_IGN):
        assert epra.solve(A, callback=send_sigint).status == "solved"


def test_solve_in_other_thread_is_not_interrupted():
    with ThreadPoolExecutor(1) as pool:
        others = []

        def solve_in_other_thread(record):
            interrupts.record_interrupt()
            others.append(pool.submit(epra.solve, A).result())

        assert epra.solve(A, callback=solve_in_other_thread).status == "interrupted"
    assert [other.status for other in others] == ["solved"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs the C library by name")
@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_c_signal_handler_is_restored(tmp_path, signal_number):
    libc = ctypes.CDLL(None)
    set_in_c = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("signal", libc))
    noop_handler = ctypes.cast(libc.getpid, ctypes.c_void_p).value
    previous = signal.getsignal(signal_number)
    set_in_c(signal_number, noop_handler)
    try:
        epra.solve(A, checkpoint=tmp_path / "state.npz")
        assert set_in_c(signal_number, noop_handler) == noop_handler
    finally:
        signal.signal(signal_number, previous)
