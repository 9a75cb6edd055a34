"""A fit under way: where it runs, what it shows, and the loop that every method steps through."""

import dataclasses
import functools
from collections.abc import Callable

from jax.sharding import Mesh

from ssm_jax.inference.sample import Sample, Stage
from ssm_jax.progress import Progress


class Job:
    """What a method is handed besides its problem."""

    def __init__(self, progress: Progress | None = None, mesh: Mesh | None = None) -> None:
        self.progress, self.mesh = progress or Progress(False), mesh
        self._so_far: Callable[[], Sample] | None = None

    def loop(
        self,
        begin: Callable[[], Stage],
        advance: Callable[[Stage], Stage],
        conclude: Callable[[Stage], Sample],
    ) -> Sample:
        """Advance from stage to stage until one is finished. A fit may run several such loops.

        `advance` must depend on nothing that changes but its argument, and leave that as it is.
        `conclude` must serve any stage that has draws.
        """
        stage = begin()
        while True:
            if stage.blocks:
                self._so_far = functools.partial(conclude, stage)
            if stage.finished:
                return conclude(stage)
            stage = advance(stage)

    def keeping_draws(self, run: Callable[[], Sample]) -> Sample:
        """The result of `run` or, after Ctrl-C, the latest draws that its loops made."""
        try:
            return run()
        except KeyboardInterrupt:
            if self._so_far is None:
                raise
        sample = self._so_far()
        doubt = "Interrupted: the fit holds only the draws that were made so far."
        return dataclasses.replace(
            sample, settings=sample.settings | {"interrupted": True}, doubts=(doubt, *sample.doubts)
        )
