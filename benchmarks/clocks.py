"""The parts of a call's time that are counted apart."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock


class Compilation:
    """The time that the main thread has spent in JAX's tracing, lowering and compiling."""

    def __init__(self) -> None:
        import jax

        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._note)

    def _note(self, event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event and threading.current_thread() is threading.main_thread():
            # A trace ends after all those that it holds.
            while self._spans and self._spans[-1][0] >= start:
                self._spans.pop()
            self._spans.append((start, end))

    def take(self) -> float:
        """The seconds since the last call of this."""
        spans, self._spans = self._spans, []
        return sum(end - start for start, end in spans)


@contextlib.contextmanager
def in_programs() -> Iterator[list[float]]:
    """The seconds of each run of one of the library's programs. Only a CPU waits for them."""
    from ssm_jax.numerics.cache.programs import Program

    seconds, run = [], Program.__call__

    def timed(program: Program, arrays: list) -> Any:
        start = time.perf_counter()
        results = run(program, arrays)
        seconds.append(time.perf_counter() - start)
        return results

    with mock.patch.object(Program, "__call__", timed):
        yield seconds
