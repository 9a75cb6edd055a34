"""Routines that run one at a time, and pause to ask for work that is best done for all at once.

Threads only hold their stacks. The order of events is fixed, so results repeat, and every host of
a mesh makes the same calls.
"""

import contextvars
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

T = TypeVar("T")
Ask = Callable[[Any], Any]
Answer = Callable[[], Any] | None


class _Cancelled(BaseException):
    """Unwinds a routine that is no longer wanted."""


class _Routine(Generic[T]):
    result: T

    def __init__(self, function: Callable[[Ask], T]) -> None:
        self.message: Any = None
        self.is_done = self._is_cancelled = False
        self._error: BaseException | None = None
        self._may_run, self._has_paused = threading.Semaphore(0), threading.Semaphore(0)
        run = functools.partial(contextvars.copy_context().run, self._run, function)
        threading.Thread(target=run, daemon=True).start()

    def _run(self, function: Callable[[Ask], T]) -> None:
        try:
            self._wait()
            self.result = function(self._ask)
        except BaseException as error:
            self._error = error
        self.is_done = True
        self._has_paused.release()

    def _wait(self) -> None:
        self._may_run.acquire()
        if self._is_cancelled:
            raise _Cancelled

    def _ask(self, request: Any) -> Any:
        self.message = request
        self._has_paused.release()
        self._wait()
        return self.message

    def resume(self, answer: Any) -> None:
        self.message = answer
        self._may_run.release()
        self._has_paused.acquire()
        if self._error:
            raise self._error

    def cancel(self) -> None:
        self._is_cancelled = True
        self._may_run.release()


def in_turns(
    functions: Sequence[Callable[[Ask], T]], serve: Callable[[list], Sequence[Answer]]
) -> list[T]:
    """Each function's result. Once all have asked or ended, `serve` takes their requests.

    It runs on the caller's thread, and gives for each request a call that waits for its answer.
    So a device works on later requests while the host goes on with the earlier ones. A request
    that it answers with `None` comes to it again.
    """
    routines = waiting = [_Routine(function) for function in functions]
    answers: Sequence[Answer] = [lambda: None] * len(routines)
    try:
        while True:
            for routine, answer in zip(waiting, answers, strict=True):
                if answer:
                    routine.resume(answer())
            if not (waiting := [routine for routine in waiting if not routine.is_done]):
                return [routine.result for routine in routines]
            answers = serve([routine.message for routine in waiting])
    finally:
        for routine in routines:
            routine.cancel()
