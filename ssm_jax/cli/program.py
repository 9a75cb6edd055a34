"""Set JAX up, run a command, and turn failures into one line."""

import argparse
import contextlib
import io
import os
import shlex
import sys
import warnings

import jax

from ssm_jax.cli.assignment import Job, jobs_of
from ssm_jax.cli.output_folder import Folder
from ssm_jax.cli.run import run
from ssm_jax.cli.wording import in_flags
from ssm_jax.core.retries import NeedsFloat64
from ssm_jax.errors import DataWarning, Message, ReliabilityWarning, message_of
from ssm_jax.numerics.mesh import as_mesh


def carry_out(flags: argparse.Namespace, words: list[str]) -> int:
    """Returns the exit status."""
    jax.config.update("jax_enable_x64", flags.precision == "float64")
    if flags.command == "check-device":
        from ssm_jax.cli.devices.check import check_device

        return check_device(0.01 if flags.small else 1.0)
    out = None
    doubts: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if (text := in_flags(message)) not in doubts:
            print(f"Warning: {text}", file=sys.stderr)
            if issubclass(category, ReliabilityWarning | DataWarning):
                doubts.append(text)

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that lacks a character of the summary must not turn success into failure.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            _configure_jax(flags.devices)
            if as_mesh(flags.devices) is None and not flags.insists_on_devices:
                flags.devices = None  # So that a small fit may leave the one GPU for the CPU.
            jobs = _jobs_in_enough_precision(flags)
            tables = [flags.table, *flags.join, *(file for _, file in flags.ensemble)]
            out = Folder(flags.out, filter(None, tables))
            run(jobs, out, shlex.join(["ssm-jax", *words]), doubts)
        except KeyboardInterrupt:
            resumes = out and any(folder.exists() for folder in out.checkpoints)
            advice = " Repeat the command to go on." if resumes else ""
            print(f"Stopped by Ctrl-C.{advice}{_kept(out)}", file=sys.stderr)
            return 130
        except Exception as error:
            if os.environ.get("SSM_JAX_DEBUG"):
                raise
            expected = isinstance(error, ValueError | OSError | MemoryError) and str(error).strip()
            kind, where = f"{type(error).__name__}: ", " (SSM_JAX_DEBUG=1 shows where)"
            text = in_flags(error if expected else Message(kind, message_of(error), where))
            print(f"Error: {text}{'.' * (text[-1] not in '.?')}{_kept(out)}", file=sys.stderr)
            return 1
        finally:
            if out:
                out.close()
    return 0


def _jobs_in_enough_precision(flags: argparse.Namespace) -> list[Job]:
    try:
        return jobs_of(flags)
    except NeedsFloat64 as error:
        print(f"Note: float32 cannot hold {error.column}, so the work is done in float64.")
        jax.config.update("jax_enable_x64", True)
        return jobs_of(flags)


def _kept(out: Folder | None) -> str:
    if out and "fit.nc" in out.written and (fit := out.unfinished / "fit.nc").exists():
        return f" The draws are kept: ssm-jax forecast --fit {shlex.quote(str(fit))}"
    return ""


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
