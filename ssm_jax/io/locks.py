"""Locks a folder, so that two processes do not write to it at once."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock


@contextlib.contextmanager
def exclusive(lock: Path, if_busy: Exception) -> Iterator[None]:
    """Hold a lock file, or raise at once. The lock ends with the process."""
    try:
        held = filelock.FileLock(lock).acquire(blocking=False)
    except filelock.Timeout:
        raise if_busy from None
    with held:
        yield
