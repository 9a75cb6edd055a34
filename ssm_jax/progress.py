"""Shows progress bars and status messages on standard error."""

import functools
import sys
from typing import Any


class Progress:
    """A bar that shows in a terminal or a notebook. With `enabled=False` nothing is written."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._bar: Any = None
        self._stage: tuple[str, float | None] | None = None

    def say(self, message: str) -> None:
        """Write one line."""
        if self.enabled:
            self.close()
            print(message, file=sys.stderr)

    def begin(self, stage: str, total: float | None) -> None:
        """Start a new stage of `total` units."""
        if self.enabled:
            from tqdm.auto import tqdm

            self.close()
            self._stage = stage, total
            self._bar = tqdm(desc=stage, total=total, leave=False, disable=None)

    def advance(self, units: float = 1) -> None:
        """Count some units as done."""
        if self._bar is not None:
            self._bar.update(units)

    def reach(self, stage: str, done: float, total: float | None) -> None:
        """Show that `done` units of a stage are done, whether or not it has been begun."""
        if self._bar is None or self._stage != (stage, total):
            self.begin(stage, total)
        if self._bar is not None:
            self.advance(done - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


say_once = functools.cache(Progress(True).say)
