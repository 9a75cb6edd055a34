"""What a running fit carries: its devices, progress bar and checkpoint, and its resumable loop.

Every method steps through `FitContext.loop`, which saves its stages and keeps its draws on Ctrl-C.
"""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

from jax.sharding import Mesh

from ssm_jax.errors import InPython, Message, warn
from ssm_jax.progress import Progress
from ssm_jax.storage.checkpoint.keeper import Checkpoint
from ssm_jax.storage.draws import Sample, Stage

T = TypeVar("T")


class FitContext:
    """What a method is given besides its problem.

    With `gives_up`, chains of open length stop as soon as they are seen to be getting nowhere.
    `devices` is the caller's own argument.
    """

    def __init__(
        self,
        progress: Progress | None = None,
        mesh: Mesh | None = None,
        checkpoint: Checkpoint | None = None,
        gives_up: bool = False,
        devices: object = None,
    ) -> None:
        self.progress, self.mesh, self._checkpoint = progress or Progress(False), mesh, checkpoint
        self.gives_up, self.devices, self._loops = gives_up, devices, itertools.count()
        self._method: str | None = None
        self._so_far: Callable[[], Sample] | None = None
        self._is_partial = False

    def for_partial_runs(self) -> "FitContext":
        """The same context, for loops whose draws are not those of the whole table.

        The checkpoint resumes them, but neither `ssm.load` nor Ctrl-C offers them as the fit.
        """
        context = copy.copy(self)
        context._is_partial, context.gives_up, context._method, context._so_far = (
            True,
            False,
            None,
            None,
        )
        return context

    def switch_method(self, method: str) -> None:
        """Credit the draws of later loops to another method."""
        self._method = method
        if self._checkpoint:
            self._checkpoint.method = method

    def loop(
        self,
        begin: Callable[[], Stage],
        advance: Callable[[Stage], Stage],
        conclude: Callable[[Stage], Sample],
    ) -> Sample:
        """Advance from stage to stage until one is finished. A fit may run several such loops.

        `advance` must depend on nothing that changes but its argument, and leave that as it is.
        Then a stage from a checkpoint leads to the same draws as the one that was saved, and so
        does whatever a method does between its loops. `conclude` must serve any stage with draws.
        """
        method = self._method

        def credited(stage: Stage) -> Sample:
            return dataclasses.replace(conclude(stage), method=method)

        def offer(stage: Stage) -> None:
            self._so_far = functools.partial(credited, stage)

        return credited(self._finish(begin, advance, offer))

    def repeat(self, doing: str | None, count: int, step: Callable[[int, T], T], state: T) -> T:
        """`state = step(number, state)` so many times, as a `loop` that makes no draws."""

        def advance(stage: Stage) -> Stage:
            number, state = stage.state
            if doing:
                self.progress.reach(doing, number, count)
            return Stage((number + 1, step(number, state)), (), number + 1 == count)

        return self._finish(lambda: Stage((0, state)), advance, lambda _: None).state[1]

    def _finish(
        self,
        begin: Callable[[], Stage],
        advance: Callable[[Stage], Stage],
        offer: Callable[[Stage], None],
    ) -> Stage:
        number, checkpoint = next(self._loops), self._checkpoint
        stage = (checkpoint and checkpoint.restore(number)) or begin()
        try:
            while True:
                if stage.blocks:
                    offer(stage)
                if stage.finished:
                    self._save_if_possible(number, stage)
                    return stage
                if checkpoint and checkpoint.is_due():
                    checkpoint.save(number, stage, self._is_partial)
                stage = advance(stage)
        except KeyboardInterrupt:
            self._save_if_possible(number, stage)
            raise

    def _save_if_possible(self, number: int, stage: Stage) -> None:
        # A result is about to be returned, and an error would lose it.
        try:
            if self._checkpoint:
                self._checkpoint.save(number, stage, self._is_partial)
        except OSError as error:
            warn(f"The checkpoint lacks the latest work. {error}", kind="checkpoint not saved")

    def interruptibly(self, run: Callable[[], Sample]) -> Sample:
        """The result of `run` or, after Ctrl-C, the latest draws that its loops made."""
        try:
            return run()
        except KeyboardInterrupt as stop:
            path = self._checkpoint and self._checkpoint.path
            again = InPython("The same call", otherwise="The same command")
            advice = Message(" ", again, f" goes on from the checkpoint {path}.") if path else ""
            if self._so_far is None:
                stop.add_note(f"No posterior draws had been made yet.{advice}")
                raise
        sample = self._so_far()
        doubt = Message("Interrupted: the fit holds only the draws that were made so far.", advice)
        return dataclasses.replace(
            sample, settings=sample.settings | {"interrupted": True}, doubts=(doubt, *sample.doubts)
        )
