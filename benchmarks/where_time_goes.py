"""Print the table of docs/waiting.md: `python -m benchmarks.where_time_goes`."""

import collections
import contextlib
import importlib
import json
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROUNDS = 3
_STAGES = {
    "Read and check the table": ["cli.program:jobs_of"],
    "Fit": ["cli.run:fit_of"],
    "Save the fit": ["cli.run:save"],
    "Forecast and partitions": ["cli.run:answers_to"],
    "Checks": ["cli.answers:run_checks"],
    "Pictures and report": ["cli.run:history", "cli.run:_draw", "cli.run:render"],
}
_KINDS = {
    "tracing": ["numerics.cache.programs:Call.trace", "jax.stages:Traced.lower"],
    "compiling": ["jax.stages:Lowered.compile"],
}
_JAX, _OTHERS, _ELSE = "Import JAX", "Import the rest", "Start, tables and exit"


class _Clock:
    """Gives each moment of the main thread to the innermost stage and kind."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self._now, self._since = (_ELSE, "other"), time.perf_counter()

    @contextlib.contextmanager
    def timing(self, stage: str | None, kind: str | None) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = self._turn_to((stage or self._now[0], kind or self._now[1]))
        try:
            yield
        finally:
            self._turn_to(before)

    def _turn_to(self, new: tuple[str, str]) -> tuple[str, str]:
        old, now = self._now, time.perf_counter()
        self.seconds["|".join(old)] += now - self._since
        self._now, self._since = new, now
        return old

    def watch(self, address: str, stage: str | None, kind: str | None) -> None:
        module, path = address.split(":")
        is_ours = not module.startswith("jax")
        owner: Any = importlib.import_module("ssm_jax." * is_ours + module)
        *inner, name = path.split(".")
        owner = getattr(owner, inner[0]) if inner else owner
        setattr(owner, name, self.timing(stage, kind)(getattr(owner, name)))


def _in_this_process() -> None:
    import gc

    gc.set_threshold(100_000)  # As the command does before its own imports.
    clock = _Clock()
    for stage, module in ((_JAX, "jax"), (_OTHERS, "ssm_jax.cli.program")):
        with clock.timing(stage, None):
            importlib.import_module(module)
    for stage, addresses in _STAGES.items():
        for address in addresses:
            clock.watch(address, stage, None)
    for kind, addresses in _KINDS.items():
        for address in addresses:
            clock.watch(address, None, kind)
    assert importlib.import_module("ssm_jax.cli").main() == 0
    print(json.dumps(clock.seconds))


def _one_run(rows: int, cache: str) -> dict[str, float]:
    from benchmarks.cases.cold_start import environment
    from benchmarks.cases.command import flags_for

    with tempfile.TemporaryDirectory() as folder:
        words = [
            sys.executable,
            "-m",
            __spec__.name,
            "forecast",
            *flags_for(rows, rows, Path(folder)),
        ]
        start = time.perf_counter()
        done = subprocess.run(words, env=environment(cache), check=True, capture_output=True)
        total = time.perf_counter() - start
    found = json.loads(done.stdout.splitlines()[-1])
    found[f"{_ELSE}|other"] += total - sum(found.values())
    return found


def main() -> None:
    from benchmarks.report import table

    cold, warm = [], []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(_one_run(22, cache))
            warm.append(_one_run(23, cache))

    def usual(runs: list[dict[str, float]], part: str) -> str:
        sums = [sum(x for name, x in run.items() if part in name) for run in runs]
        return f"{statistics.median(sums):.1f}"

    stages = {stage: f"{stage}|" for stage in (_JAX, _OTHERS, *_STAGES, _ELSE)} | {"All": "|"}
    rows = [
        [stage, *(usual(cold, part + kind) for kind in ("", *_KINDS)), usual(warm, part)]
        for stage, part in stages.items()
    ]
    print(table(["Seconds", "Empty cache", "Of which tracing", "Compiling", "Warm cache"], rows))


if __name__ == "__main__":
    _in_this_process() if sys.argv[1:] else main()
