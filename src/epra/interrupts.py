"""Converts Ctrl-C into the status `interrupted`.

A KeyboardInterrupt can be raised between any two lines, including cleanup code, and a finalizer
swallows it. So within an `interruptible` function the signal is only recorded. Long loops poll
`is_pending` through their monitor, and a result that was built without polling is marked on return.
Python delivers signals only to the main thread, so a call in another thread continues.
"""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import wraps
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from epra.messages import format_limit_message
from epra.native import Bytes, kernel
from epra.result import Status

Arguments = ParamSpec("Arguments")
T = TypeVar("T")
Handler = Callable[[int, FrameType | None], object]


@kernel
def _get_signal_action_size() -> int: ...


@kernel
def _save_signal_action(signal_number: int, saved: Bytes) -> None: ...


@kernel
def _restore_signal_action(signal_number: int, saved: Bytes) -> None: ...


class _InterruptState(threading.local):
    is_active = False
    count = 0  # interrupts since the outermost call started
    max_deferred: float = math.inf  # the number that are only recorded


_state = _InterruptState()


def is_pending() -> bool:
    return _state.is_active and _state.count > 0


def record_interrupt(*_: object) -> None:
    """Make this thread's call end as interrupted. It can serve as a signal handler."""
    _state.count += 1


def interruptible(
    max_deferred: float = 1, keep_solved: bool = False, **overrides: object
) -> Callable[[Callable[Arguments, T]], Callable[Arguments, T]]:
    """Decorate a function that returns a dataclass with `status` and `message`.

    After `max_deferred` interrupts the next raises KeyboardInterrupt, to escape from code that does
    not poll. `overrides` are the other fields to replace in an interrupted result. With
    `keep_solved`, a solved result keeps its status.
    """

    def mark_interrupted(result: Any, is_interrupted: bool) -> Any:
        if not is_interrupted or result.status == Status.INTERRUPTED:
            return result
        if keep_solved and result.status == Status.SOLVED:
            return result
        message = format_limit_message(Status.INTERRUPTED)
        return replace(result, status=Status.INTERRUPTED, message=message, **overrides)

    def decorate(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
            result, has_started, is_interrupted, is_nested = None, False, False, None
            while True:
                try:
                    is_nested = _state.is_active if is_nested is None else is_nested
                    if result is None:
                        with nullcontext() if is_nested else _defer_interrupts(is_interrupted):
                            has_started = True
                            result = call_with_interrupt_limit(
                                max_deferred, function, *args, **kwargs
                            )
                    return mark_interrupted(result, is_interrupted or _state.count > 0)
                except KeyboardInterrupt:
                    # Unless `function` raised it, it arrived just outside the deferral.
                    if has_started and result is None:
                        raise
                    is_interrupted = True
                    record_interrupt()

        return call

    return decorate


def call_with_interrupt_limit(
    max_deferred: float, function: Callable[..., T], *args: object, **kwargs: object
) -> T:
    """Call `function`, and raise KeyboardInterrupt on any Ctrl-C after the first `max_deferred`."""
    previous = _state.max_deferred
    try:
        _state.max_deferred = max_deferred
        return function(*args, **kwargs)
    finally:
        _state.max_deferred = previous


@contextmanager
def _defer_interrupts(is_interrupted: bool) -> Iterator[None]:
    host_handler = signal.getsignal(signal.SIGINT)

    def handle_sigint(signal_number: int, frame: FrameType | None) -> None:
        # The host's handler still runs, and decides whether the signal is an interrupt.
        try:
            host_handler(signal_number, frame)  # type: ignore[misc, operator]
        except KeyboardInterrupt:
            record_interrupt()
            if _state.count > _state.max_deferred:
                _state.max_deferred = math.inf  # so that no later interrupt aborts the cleanup
                raise

    _state.count = int(is_interrupted)
    scope = use_signal_handler(signal.SIGINT, handle_sigint)
    with scope if callable(host_handler) else nullcontext():
        _state.is_active = True
        try:
            yield
        except Exception as error:
            if _state.count:  # there is no result to mark, and the host may catch the error
                raise KeyboardInterrupt from error
            raise
        finally:
            _state.is_active = False


@contextmanager
def use_signal_handler(signal_number: signal.Signals, handler: Handler) -> Iterator[None]:
    """Install `handler` within the block, on the main thread only. Restore even a C handler."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.getsignal(signal_number)
    action = np.empty(_get_signal_action_size(), np.uint8)
    _save_signal_action(signal_number, action)
    try:
        signal.signal(signal_number, handler)
        yield
    finally:
        if signal.getsignal(signal_number) is handler:  # else a callback has set one of its own
            try:
                signal.signal(signal_number, signal.SIG_DFL if previous is None else previous)
                _restore_signal_action(signal_number, action)
            except BaseException:  # from the host's handler, which is already restored
                _restore_signal_action(signal_number, action)
                raise
