"""A checkpoint on disk: pieces that never change, and an index that is replaced atomically.

Pieces are safely on disk before the index names them, and go only when it no longer does. So a
kill at any moment leaves the old checkpoint or the new one.
"""

import contextlib
import hashlib
import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ssm_jax.errors import DataError
from ssm_jax.io.atomic import replacing
from ssm_jax.io.locks import exclusive

FORMAT_VERSION = 2
INDEX, _LOCK = "checkpoint.json", "checkpoint.lock"
_PIECE = r"(table|state|draws)-[0-9a-f]{24}"
_OURS = re.compile(rf"{_PIECE}\.npz|\.({_PIECE}|checkpoint)\.[0-9a-f]+\.partial\.(npz|json)")


class Folder:
    """The files of one checkpoint. It never touches any that it did not make."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def require_fit_for_use(self) -> None:
        """Refuse a place that holds something else."""
        if not self.path.exists() or (self.path / INDEX).exists():
            return
        if not self.path.is_dir():
            raise DataError(f"A checkpoint is a folder, but {self.path} is a file. Name another.")
        names = sorted(each.name for each in self.path.iterdir())
        if any(name.startswith(("state-", "draws-")) and _OURS.fullmatch(name) for name in names):
            raise self._damaged(f"{INDEX} is missing")
        others = [n for n in names if n[0] != "." and n not in (INDEX, _LOCK)]
        if others := [name for name in others if not _OURS.fullmatch(name)]:
            raise DataError(
                f"{self.path} is not a checkpoint, and holds other files, such as {others[0]}. "
                "Name a new or empty folder."
            )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other fits out of it. The lock ends with the process."""
        busy = DataError(f"Another running fit is using the checkpoint {self.path}.")
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(exclusive(self.path / _LOCK, busy))
            except OSError as error:
                raise type(error)(
                    f"Could not write the checkpoint {self.path}: {error.strerror}."
                ) from error
            yield

    def index(self) -> dict[str, Any] | None:
        """The index, or `None` if there is none yet."""
        try:
            index = json.loads((self.path / INDEX).read_bytes())
            version, checksum = int(index["ssm_jax_checkpoint"]), index.pop("checksum", None)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(f"{INDEX} is cut short or changed") from error
        if version > FORMAT_VERSION:
            raise DataError(
                f"The checkpoint {self.path} has format {version}; this version of ssm_jax reads "
                f"up to {FORMAT_VERSION}. Upgrade ssm_jax."
            )
        if checksum != _checksum(json.dumps(index).encode()):
            raise self._damaged(f"{INDEX} is cut short or changed")
        return index

    def commit(self, index: dict[str, Any], pieces: Collection[str]) -> None:
        """Replace the index, and remove every piece but the given ones."""
        index = index | {"ssm_jax_checkpoint": FORMAT_VERSION}
        checksum = _checksum(json.dumps(index).encode())
        self._write(INDEX, json.dumps(index | {"checksum": checksum}, indent=1).encode())
        for each in self.path.iterdir():
            if each.name not in pieces and _OURS.fullmatch(each.name):
                with contextlib.suppress(OSError):
                    each.unlink()

    def put(self, kind: str, content: bytes) -> str:
        """Write a piece, and give its name, which holds its checksum."""
        name = f"{kind}-{_checksum(content)}.npz"
        self._write(name, content)
        return name

    def get(self, name: str) -> bytes:
        """Read a piece."""
        if not _OURS.fullmatch(name) or not (self.path / name).is_file():
            raise self._damaged(f"{name} is missing")
        content = (self.path / name).read_bytes()
        if _checksum(content) not in name:
            raise self._damaged(f"{name} is cut short or changed")
        return content

    def _write(self, name: str, content: bytes) -> None:
        with replacing(self.path / name) as temporary:
            temporary.write_bytes(content)

    def _damaged(self, why: str) -> DataError:
        return DataError(
            f"The checkpoint {self.path} is damaged: {why}. Restore it from a copy, or name "
            "another folder to start again."
        )


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
