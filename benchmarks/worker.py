"""One side in its own process: a line of JSON in, a line of JSON out."""

import importlib
import json
import os
import platform
import re
import resource
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.clocks import Compilation


def _peak_megabytes() -> float:
    """The most resident memory that this process, or any one child of it, has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux that figure starts from the parent's.
    if (status := Path("/proc/self/status")).exists():
        own = max(map(int, re.findall(r"VmHWM:\s*(\d+)", status.read_text())), default=own)
    return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) * unit / 1e6


def _versions(peer: str | None) -> dict[str, str]:
    used = [name for name in ("ssm_jax", "jax") if name in sys.modules] or ["numpy"]
    # A checkout that is not installed has no metadata.
    found = {name: sys.modules[name].__version__ for name in used}
    theirs = {peer: metadata.version(peer)} if peer else {}
    return theirs | found | {"Python": platform.python_version()}


def main() -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    # Whatever a peer prints must stay out of the replies.
    os.dup2(2, 1)

    def reply(message: dict[str, Any]) -> None:
        print(json.dumps(message, default=lambda array: array.tolist()), file=replies)

    order = json.loads(sys.stdin.readline())
    module, function = order["address"].split(":")
    if order["core"] is not None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {order["core"]})
    # Imported after pinning, because it sizes its thread pool by the cores it may use.
    import numpy as np

    run = getattr(importlib.import_module(module), function)(**order["settings"])
    compilation = Compilation() if order["nets_compilation"] else None
    reply(_versions(order["package"]))
    for line in sys.stdin:
        start = time.perf_counter()
        outcome = run(json.loads(line))
        # Converting waits for JAX, so it belongs inside the timing.
        values = {name: np.asarray(v, float).ravel() for name, v in outcome.values.items()}
        draws = {name: np.atleast_2d(np.asarray(v, float)) for name, v in outcome.draws.items()}
        seconds = time.perf_counter() - start if outcome.seconds is None else outcome.seconds
        compiling = compilation.take() if compilation else 0.0
        timing = {"seconds": seconds - compiling, "compiling": compiling, "work": outcome.work}
        reply(timing | {"megabytes": _peak_megabytes(), "values": values, "draws": draws})


if __name__ == "__main__":
    main()
