"""The entry point: set JAX up, run a command, and turn failures into one line."""

import os
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

import jax

from ssm_jax.cli.arguments import TABLE_OPTIONS, parse
from ssm_jax.cli.job import job_of
from ssm_jax.cli.run import run
from ssm_jax.errors import DataWarning, ReliabilityWarning


def main(words: list[str] | None = None) -> int:
    """The entry point. Returns 0, 1 after an error, or 130 after Ctrl-C; bad flags exit with 2."""
    flags = parse(words)
    _configure_jax()
    doubts: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        _tell("Warning", message)
        if issubclass(category, ReliabilityWarning | DataWarning):
            doubts.append(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            job = job_of(flags)
            _require_writable(Path(flags.out))
            run(job, flags, shlex.join(["ssm-jax", *(words or sys.argv[1:])]), doubts)
        except KeyboardInterrupt:
            _tell("Stopped", "interrupted.")
            return 130
        except Exception as error:
            if os.environ.get("SSM_JAX_DEBUG"):
                raise
            expected = isinstance(error, ValueError | OSError)
            hint = f"{type(error).__name__}: {error} (SSM_JAX_DEBUG=1 shows where)"
            _tell("Error", error if expected else hint)
            return 1
    return 0


def _tell(kind: str, message: object) -> None:
    options = "|".join(TABLE_OPTIONS)
    text = re.sub(rf"\b({options})=", lambda m: f"--{m[1].replace('_', '-')} ", str(message))
    print(f"{kind}: {text}", file=sys.stderr)


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    # A cold run is mostly compilation, so a second one should not repeat it.
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ssm-jax"
        _require_writable(cache)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"Cannot write to the folder {folder}: {error.strerror}.") from error
