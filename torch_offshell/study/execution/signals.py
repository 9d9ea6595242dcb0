"""Stopping on SIGINT or SIGTERM, but only where the state is whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Stop:
    """Turns either signal into a KeyboardInterrupt inside `allowed`, and defers it elsewhere."""

    def __init__(self) -> None:
        self._asked = self._allowed = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle the signals in this block. Python lets only the main thread do so."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        previous = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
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

    def _handle(self, number: int, frame: object) -> None:
        self._asked = True
        if self._allowed:
            self._allowed = False
            raise KeyboardInterrupt
