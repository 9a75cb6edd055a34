"""Time the sides of a workload in turn."""

import contextlib
import os
import platform
import re
import statistics
from pathlib import Path
from typing import Any

from benchmarks import answers, peers
from benchmarks.case import Case, Workload
from benchmarks.processes import Call, Workers, cores


def measure(case: Case, workload: Workload, rounds: int) -> dict[str, Any]:
    """Each side's speed in every round, its other costs, and any answers that disagree."""
    sides = workload.sides or case.sides
    for side in sides:
        peers.interpreter(side.peer)
    with contextlib.ExitStack() as stack:
        workers = [Workers(side, workload, stack) for side in sides]
        versions = [worker.wait_until_ready() for worker in workers]
        firsts = [w.call(i) if w.side.compiles else None for i, w in enumerate(workers)]
        calls: list[list[Call]] = [[] for _ in sides]
        for turn in range(1, rounds + 1):
            # Back and forth, so that a drift in the machine's speed favours nobody.
            for i in range(len(sides))[:: 1 if turn % 2 else -1]:
                calls[i].append(workers[i].call(turn * len(sides) + i))

    results, estimates = [], {}
    has_answers = case.has_answers and workload.has_answers
    is_compared = len(sides) > 1 and has_answers and not case.is_of_skill
    for side, version, first, timed in zip(sides, versions, firsts, calls, strict=True):
        every = [first, *timed] if first else timed
        estimates[side.label] = answers.estimates(every, is_compared)
        usual = statistics.median(call.seconds for call in timed)
        compiling = max(first.seconds - usual, 0) if first else None
        if side.nets_compilation:
            compiling = sum(call.compiling for call in every)
        results.append(
            {
                "label": side.label,
                "rival": side.rival,
                "versions": version,
                "speeds": [float(f"{_work(call) / call.seconds:.4g}") for call in timed],
                "compile_seconds": compiling and round(compiling, 2),
                "peak_megabytes": round(timed[-1].megabytes),
                "answers": {
                    name: [float(f"{estimate.mean:.7g}"), float(f"{estimate.error:.2g}")]
                    for name, estimate in estimates[side.label].items()
                },
            }
        )
    problems = answers.disagreements(estimates, case.allowance) if is_compared else []
    return {"label": workload.label, "sides": results, "disagreements": problems}


def _work(call: Call) -> float:
    if call.work is not None:
        return call.work
    return min(answers.effective_draws(draws) for draws in call.draws.values())


def hardware() -> str:
    """The processor, cores, memory and GPU, in words."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    gibibytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    processor = f"{len(cores())} cores of {names[0] if names else platform.machine()}"
    parts = [peers.gpu(), processor, f"{gibibytes:.0f} GiB", platform.system()]
    return ", ".join(filter(None, parts))
