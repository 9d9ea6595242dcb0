"""Stopping on SIGINT, on SIGTERM or at a deadline, but only where the state is whole."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stop:
    """Turns each into a KeyboardInterrupt inside `allowed`, and defers it elsewhere.

    `deadline` is a time of `time.monotonic`.
    """

    def __init__(self, deadline: float | None = None) -> None:
        self._deadline = deadline
        self._asked = self._allowed = self.is_late = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle the signals in this block. Python lets only the main thread do so."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        previous = {number: signal.signal(number, self._handle) for number in numbers}
        left = (self._deadline or 0) - time.monotonic()
        timer = threading.Timer(min(left, threading.TIMEOUT_MAX), self._expire, [is_main])
        if self._deadline is not None:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """Mark work that may be abandoned."""
        self._allowed = True
        try:
            if self._asked:
                raise KeyboardInterrupt
            yield
        finally:
            self._allowed = False

    def _expire(self, can_signal: bool) -> None:
        self._asked = self.is_late = True
        if can_signal and hasattr(signal, "pthread_kill"):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    def _handle(self, number: int, frame: object) -> None:
        self._asked = True
        if self._allowed:
            self._allowed = False
            raise KeyboardInterrupt
