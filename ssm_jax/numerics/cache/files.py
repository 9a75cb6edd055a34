"""Reads and writes the files of the cache of compiled programs, one for each key.

A file that is missing, damaged or not private is a miss, and a write that fails is dropped.
"""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
from pathlib import Path

import jax

from ssm_jax.errors import warn

SWITCH = "SSM_JAX_CACHE"
MOST_BYTES = 2**30
# Each entry counts as at least this, which bounds their number too.
_LEAST_BYTES = 2**17
_SMALL_BYTES = 2**12
_SUFFIX = ".program"


def location() -> Path | None:
    """The folder, or `None` if the cache is off."""
    chosen = os.environ.get(SWITCH, "")
    is_enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    if chosen.lower() in ("off", "0", "false", "no") or not is_enabled:
        return None
    try:
        if chosen:
            return Path(chosen).expanduser()
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    except RuntimeError:  # There is no home folder.
        return None
    return Path(home) / "ssm-jax" / "programs"


def read(folder: Path, key: str) -> bytes | None:
    """The entry, if it is whole, was written for this key, and no one else can have written it."""
    path = folder / (key + _SUFFIX)
    try:
        # A link could lead to any file of the user's, and opening a pipe would wait for ever.
        if not stat.S_ISREG(path.lstat().st_mode) or not _is_private(folder.stat()):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write(folder: Path, key: str, content: bytes) -> None:
    """Add an entry in one step, and drop the least recently used ones that no longer fit."""
    if len(content) > MOST_BYTES / 8:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            advice = f"Set {SWITCH} to a folder that you own and only you can write to."
            warn(f"Compiled programs are not cached in {folder}. {advice}", RuntimeWarning)
            return
        # With the suffix, what a killed process leaves is dropped in its turn.
        handle, temporary = tempfile.mkstemp(_SUFFIX, "unfinished-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(temporary, folder / (key + _SUFFIX))
        finally:
            Path(temporary).unlink(missing_ok=True)
        # Small entries are many, and listing the folder for each would be slow.
        if len(content) > _SMALL_BYTES or key.endswith("0"):
            _prune(folder)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Loading an entry runs its pickle and its machine code, so no one else may write there."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _prune(folder: Path) -> None:
    files = []
    for path in folder.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):
            status = path.stat()
            files.append((status.st_mtime, max(status.st_size, _LEAST_BYTES), path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
