"""Importing the user's own model from the `FILE.py:NAME` of `--model`."""

import contextlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

from ssm_jax import Data, Model
from ssm_jax.errors import Message, ModelError, message_of, suggest


@contextlib.contextmanager
def _running(file: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [
            f" on line {f.lineno}" for f in frames if Path(f.filename) == Path(file).absolute()
        ]
        context = f"{file} failed{''.join(lines[-1:])} with {type(error).__name__}: "
        raise ModelError(Message(context, message_of(error))) from error


def users_model(address: str) -> Callable[[Data], Model]:
    """The model at `file.py:name`. A function there is called, with the data if it takes any."""
    file, _, name = address.rpartition(":")
    spec = importlib.util.spec_from_file_location("_ssm_jax_user_model", file) if file else None
    if spec is None or spec.loader is None or not Path(file).is_file():
        raise ModelError(f"--model takes FILE.py:NAME, and {file or address!r} is no Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(Path(file).resolve().parent))
    with _running(file):
        spec.loader.exec_module(module)

    def build(data: Data) -> Model:
        if callable(found := getattr(module, name, None)):
            with _running(file):
                found = found(data) if inspect.signature(found).parameters else found()
        if not isinstance(found, Model):
            choices = [key for key, value in vars(module).items() if isinstance(value, Model)]
            raise ModelError(f"{file} has no ssm.Model named {name!r}. {suggest(name, choices)}")
        return found

    build.__name__ = address  # A saved fit names its model by this.
    return build
