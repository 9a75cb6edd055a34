"""Start a side's worker processes, and time one call on them."""

import contextlib
import json
import os
import subprocess
import tempfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.case import BenchmarkError, Side, Workload


def cores() -> list[int]:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


@dataclass(frozen=True)
class Call:
    """One timed call, with the copies on each core put together."""

    seconds: float
    work: float | None
    megabytes: float
    values: dict[str, np.ndarray]
    draws: dict[str, np.ndarray]
    # The seconds that were taken out of `seconds`.
    compiling: float = 0.0


class Workers:
    """The processes of one side. They sleep between calls, and end with `stack`.

    With `only_core`, a side that is `per_core` has one copy, on that core.
    """

    def __init__(
        self,
        side: Side,
        workload: Workload,
        stack: contextlib.ExitStack,
        only_core: int | None = None,
    ) -> None:
        self.side, peer = side, side.peer
        self._log = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        may_use_gpu = (peer is None or peer.uses_jax) and side.env.get("JAX_PLATFORMS") != "cpu"
        on_gpu = peers.gpu() and may_use_gpu
        env = {
            **os.environ,
            "JAX_ENABLE_X64": str(workload.float64),
            "JAX_ENABLE_COMPILATION_CACHE": "False",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            **side.env,
        }
        order = {
            "address": side.address,
            "settings": {**workload.settings, **side.settings},
            "package": peer.name if peer and peer.requirements else None,
            "nets_compilation": side.nets_compilation,
        }
        command = [peers.interpreter(peer), "-m", "benchmarks.worker"]
        self._processes = []
        own = cores() if only_core is None else [only_core]
        for core in own if side.per_core and not on_gpu else [None]:
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                cwd=peers.ROOT,
                env=env,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            self._processes.append(process)
            print(json.dumps(order | {"core": core}), file=process.stdin, flush=True)

    def kill(self) -> None:
        """From any thread. A call that is waiting then fails."""
        for process in self._processes:
            process.kill()

    def _replies(self) -> list[dict[str, Any]]:
        lines = [process.stdout.readline() for process in self._processes]
        if not all(lines):
            self._log.seek(0)
            raise BenchmarkError(f"{self.side.label} failed:\n{self._log.read()[-4000:]}")
        return [json.loads(line) for line in lines]

    def wait_until_ready(self) -> dict[str, str]:
        """The versions of the software in use."""
        versions, peer = self._replies()[0], self.side.peer
        if peer and peer.command:
            return {peer.name: peers.command_version(peer)}
        return versions

    def call(self, number: int) -> Call:
        """Run every copy once, each with a seed that no other `number` gives."""
        for copy, process in enumerate(self._processes):
            print(number * len(self._processes) + copy + 1, file=process.stdin, flush=True)
        replies = self._replies()

        def joined(field: str) -> dict[str, np.ndarray]:
            return {k: _pooled([r[field][k] for r in replies]) for k in replies[0][field]}

        works = [reply["work"] for reply in replies]
        if works[0] is None and not replies[0]["draws"]:
            works = [1.0] * len(replies)
        return Call(
            seconds=max(reply["seconds"] for reply in replies),
            work=None if works[0] is None else sum(works),
            megabytes=max(reply["megabytes"] for reply in replies),
            values=joined("values"),
            draws=joined("draws"),
            compiling=max(reply["compiling"] for reply in replies),
        )


def _pooled(copies: list) -> np.ndarray:
    """The copies' values or chains. Chains that chose their own length are cut to the shortest."""
    arrays = [np.asarray(each) for each in copies]
    if arrays[0].ndim == 2:
        arrays = [each[:, : min(other.shape[1] for other in arrays)] for each in arrays]
    return np.concatenate(arrays)
