"""Stores Python values in the cache on disk, as pickles that never name the user's code.

A name such as `__main__.State` could mean another class in the next process. So an entry refers to
the user's classes and functions by their place in its key.
"""

import io
import logging
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from ssm_jax.numerics.cache import files, keys

T = TypeVar("T")
_log = logging.getLogger(__name__)


def key_of(*parts: Any) -> keys.Key | None:
    """As `keys.of`, but `None` at no cost if the cache is off."""
    return keys.of(*parts) if files.location() else None


def encode(key: keys.Key, value: Any) -> bytes | None:
    """The value as bytes, or `None` if another process could not make it again."""
    places = {id(each): place for place, each in enumerate(key.objects)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, keys.CacheKey):
                return key.objects.index(value)
            if keys.is_code(value) and not keys.library_name(value):
                return places[id(value)]
            return None

    try:
        Pickler(file := io.BytesIO()).dump(value)
    except (pickle.PicklingError, LookupError, TypeError, ValueError, AttributeError):
        _log.debug("A value cannot be cached.", exc_info=True)
        return None
    return file.getvalue()


def save(key: keys.Key | None, value: Any) -> None:
    """Store a value, if that is possible."""
    folder = files.location()
    if folder and key and key.is_current() and (content := encode(key, value)):
        files.write(folder, key.name, content)


def load(key: keys.Key | None, finish: Callable[[Any], T]) -> T | None:
    """`finish` of the stored value, or `None` if there is none or anything fails."""
    if not (key and (folder := files.location()) and (content := files.read(folder, key.name))):
        return None
    objects = key.objects

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return objects[place]

    try:
        return finish(Unpickler(io.BytesIO(content)).load())
    except Exception:  # Unpickling can raise anything, and the caller can do without the entry.
        _log.debug("An entry of the cache cannot be loaded.", exc_info=True)
        return None


def cached(find: Callable[[], T], *subject: Any) -> T:
    """What `find` gives, in this process or an earlier one. Only the `subject` may decide that."""
    key = key_of(*subject)
    if not (found := load(key, tuple)):
        save(key, found := (find(),))
    return found[0]
