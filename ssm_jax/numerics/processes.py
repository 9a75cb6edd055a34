"""Starts `jax.distributed` for a run on several processes, all of which end if one dies."""

import os
import sys
from typing import Any

import jax

_HEARTBEAT_SECONDS = 15


def join_processes(**options: Any) -> None:
    """Call this first in every process of a job; `devices="all"` then spans them all.

    It is `jax.distributed.initialize`, which takes the `options` and needs none under Slurm or Open
    MPI, with two changes. A process that is silent for 15 seconds counts as lost, and an uncaught
    exception ends its process at once. JAX by itself holds the others for minutes in either case.
    """
    options.setdefault("heartbeat_timeout_seconds", _HEARTBEAT_SECONDS)
    jax.distributed.initialize(**options)
    report = sys.excepthook

    def report_and_leave(*exception: Any) -> None:
        try:
            report(*exception)
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            # An ordinary exit waits for the other processes, which are waiting for this one.
            os._exit(1)

    if jax.process_count() > 1:
        sys.excepthook = report_and_leave
