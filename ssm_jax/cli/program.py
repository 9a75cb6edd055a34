"""Set JAX up, run a command, and turn failures into one line."""

import contextlib
import io
import os
import shlex
import sys
import warnings
from typing import Any

import jax

from ssm_jax import Analysis
from ssm_jax.cli.question_text import parse_goal, parse_scenarios, parse_sweep
from ssm_jax.cli.stream_command import stream
from ssm_jax.cli.users_model import users_model
from ssm_jax.cli.wording import in_flags
from ssm_jax.errors import Message, message_of


def carry_out(flags: dict[str, Any], words: list[str]) -> int:
    """Returns the exit status."""
    default = "float32" if flags["command"] in ("check-device", "stream") else "float64"
    before = jax.config.values["jax_enable_x64"]
    # For every thread, and before the user's own file is imported.
    jax.config.update("jax_enable_x64", flags.get("precision", default) == "float64")
    try:
        return _run(flags, words)
    finally:
        jax.config.update("jax_enable_x64", before)


def _run(flags: dict[str, Any], words: list[str]) -> int:
    if flags["command"] == "check-device":
        from ssm_jax.cli.check_device import check_device

        return check_device(0.01 if flags.get("small") else 1.0)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that lacks a character of the summary must not turn success into failure.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _show
        try:
            _configure_jax(flags.get("devices", "all"))
            if flags["command"] == "stream":
                stream(flags)
            else:
                command = shlex.join(["ssm-jax", *words])
                analysis_of(flags).run(flags.get("out", "out"), command=command, wording=in_flags)
        except KeyboardInterrupt as stop:
            print("Stopped by Ctrl-C.", *_advice(stop), file=sys.stderr)
            return 130
        except Exception as error:
            if os.environ.get("SSM_JAX_DEBUG"):
                raise
            expected = isinstance(error, ValueError | OSError | MemoryError) and str(error).strip()
            kind, where = f"{type(error).__name__}: ", " (SSM_JAX_DEBUG=1 shows where)"
            text = in_flags(error if expected else Message(kind, message_of(error), where))
            print(f"Error: {text}{'.' * (text[-1] not in '.?')}", *_advice(error), file=sys.stderr)
            return 1
    return 0


def analysis_of(flags: dict[str, Any]) -> Analysis:
    """The analysis that some flags ask for."""
    options = {name: value for name, value in flags.items() if name not in ("command", "out")}
    options["goals"] = [parse_goal(text) for text in flags.get("goals", ())]
    options["scenarios"] = parse_scenarios(flags.get("scenarios", ()))
    if "sweep" in flags:
        options["sweep"] = parse_sweep(*flags["sweep"])
    if "model" in flags:
        options["model"] = users_model(flags["model"])
    # With one device none is named, so that a small fit may leave the one GPU for the CPU.
    return Analysis(**{"devices": "all" if jax.device_count() > 1 else None} | options)


def _show(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {in_flags(message)}", file=sys.stderr)


def _advice(error: BaseException) -> list[str]:
    return [in_flags(note) for note in getattr(error, "__notes__", ()) if isinstance(note, Message)]


def _configure_jax(devices: int | str) -> None:
    config = jax.config
    # XLA runs a small program on one core, so each core becomes a device of its own.
    chosen = config.values["jax_num_cpu_devices"] > 0
    if not chosen and "host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # Too late, if `main` is called from Python.
            config.update("jax_num_cpu_devices", _cores() if devices == "all" else devices)
    # Only a profiler reads the Python stack that is otherwise recorded with each operation.
    config.update("jax_traceback_in_locations_limit", 0)


def _cores() -> int:
    """Those that this process may use, which a batch system may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
