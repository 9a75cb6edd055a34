"""Check a GPU's answers, then time it beside one core of the CPU and any peers that are here."""

import argparse
import contextlib
import dataclasses
import functools
import json
import os
import statistics
import subprocess
import sys
import textwrap
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from benchmarks import Side, Workload, answers, peers, report
from benchmarks.case import BenchmarkError
from benchmarks.cases import (
    bootstrap_filter,
    factor_posterior,
    large_state,
    lorenz,
    niamey,
    partition,
    pooled_sites,
)
from benchmarks.gpu import batch, panel, volatilities
from benchmarks.measure import hardware
from benchmarks.processes import Call, Workers, cores

PAGE = peers.ROOT / "docs" / "gpus.md"
GPU, CPU = "GPU", "one core"
# So that a JAX that cannot use the card fails, and narrow work is not moved to the CPU.
_PLATFORMS = {
    GPU: {"JAX_PLATFORMS": "cuda,cpu", "JAX_DEFAULT_DEVICE": "gpu"},
    CPU: {"JAX_PLATFORMS": "cpu"},
}
_SECONDS, _MOST_CHECKERS = 600, 8


class Piece(NamedTuple):
    """Some work, and the settings of our side on each device.

    Attributes:
        case: The module whose `with_ssm_jax` does it, and `with_NAME` for each of the `rivals`.
        gpu: The settings on the GPU; `cpu`, those on a core; `small`, those of `--small`.
        calls: The first is not timed, unless no other ends in time.
    """

    title: str
    unit: str
    case: Any
    gpu: dict[str, Any]
    cpu: dict[str, Any]
    small: dict[str, Any]
    rivals: tuple = ()
    calls: int = 4
    allowance: dict[str, float] = {}  # noqa: RUF012


_ONE_FILTER, _BISON = {"filters": 1, "together": None}, {"horizon": 7, "bits": 32}
_LOCAL_FILTER = {"name": "Lorenz-96, 7 members, localised", "label": lorenz.DEFAULT}
PIECES = [
    Piece(
        "Bootstrap filter",
        "particle-steps",
        bootstrap_filter,
        *({"particles": n, **_ONE_FILTER} for n in (10**6, 10**6, 1000)),
        rivals=(peers.PYPOMP, peers.CUTHBERT),
    ),
    Piece(
        "Measles filter",
        "particle-weeks",
        niamey,
        *({"particles": n} for n in (100_000, 5000, 50)),
        rivals=(peers.PYPOMP,),
        calls=3,
        # Fewer particles bias a log-likelihood downwards.
        allowance={"log-likelihood": 2.0},
    ),
    Piece(
        "Partition",
        "draws",
        partition,
        *({"draws": n, **_BISON} for n in (10**7, 10**6, 10**4)),
        allowance=dict(partition.CASE.allowance),
    ),
    Piece(
        "Lorenz-96",
        "rows",
        lorenz,
        *({**_LOCAL_FILTER, "rows": n} for n in (1100, 1100, 200)),
        calls=3,
        allowance=dict(lorenz.CASE.allowance),
    ),
    Piece(
        "Lorenz-96, 40,000 variables",
        "rows",
        large_state,
        *({"variables": n, "rows": rows} for n, rows in ((40_000, 50), (40_000, 50), (100, 8))),
        calls=2,
        allowance=dict(large_state.CASE.allowance),
    ),
    Piece(
        "Pooled sites",
        "effective draws",
        pooled_sites,
        *({"sites": n, "draws": draws} for n, draws in ((300, 500), (300, 250), (10, 100))),
        calls=2,
    ),
    Piece(
        "Factor model",
        "effective draws",
        factor_posterior,
        {},
        {},
        {"rows": 16, "columns": 2, "factors": 1},
        calls=2,
    ),
    Piece(
        "Linked volatilities, by Laplace",
        "rows",
        volatilities,
        {"assets": 3, "sites": 256, "rows": 100},
        {"assets": 3, "sites": 16, "rows": 100},
        {"assets": 1, "sites": 1, "rows": 50},
        calls=2,
        # The sides fit different numbers of sites, and the estimate's bias depends on that.
        allowance={"sigma": 0.05},
    ),
    Piece(
        "Series, fitted and forecast",
        "series",
        batch,
        *({"series": n} for n in (10_000, 128, 4)),
        calls=2,
        # It is a figure to show, and the sides fit different numbers of series.
        allowance={"Share in doubt": 1.0},
    ),
    Piece(
        "`models.automatic`, fitted and forecast",
        "series",
        panel,
        *({"series": n} for n in (10_000, 1000, 2)),
        calls=2,
    ),
]


@dataclasses.dataclass
class Timing:
    """The calls that one side finished, and why it finished no more."""

    piece: Piece
    side: Side
    calls: list[Call] = dataclasses.field(default_factory=list)
    versions: dict[str, str] = dataclasses.field(default_factory=dict)
    fault: str = "not run"
    _workers: Workers = dataclasses.field(init=False)

    @property
    def speed(self) -> float:
        return statistics.median(c.work / c.seconds for c in self.calls[1:] or self.calls)

    def warm_up(self, stack: contextlib.ExitStack, core: int, seconds: float) -> None:
        """Start a process that ends with `stack`, and make the call that compiles."""

        def first_call() -> None:
            self.versions = self._workers.wait_until_ready()
            self.calls.append(self._workers.call(0))

        self._workers = Workers(self.side, Workload("", float64=False), stack, core)
        self._within(seconds, first_call)

    def take(self, seconds: float) -> None:
        later = map(self._workers.call, range(1, self.piece.calls))
        if not self.fault:
            self._within(seconds, lambda: self.calls.extend(later))

    def _within(self, seconds: float, work: Callable[[], None]) -> None:
        """Whatever goes wrong is noted, so that the other sides still run."""
        is_late = threading.Event()
        timer = threading.Timer(seconds, lambda: (is_late.set(), self._workers.kill()))
        timer.start()
        try:
            work()
            self.fault = ""
        except (BenchmarkError, OSError, ValueError) as error:
            self.fault = f"stopped after {seconds:.0f} s" if is_late.is_set() else "failed"
            if not is_late.is_set():
                print(f"{self.piece.title}: {error}", file=sys.stderr)
        finally:
            timer.cancel()


def planned(is_small: bool) -> list[Timing]:
    first, timings = GPU if peers.gpu() else CPU, []

    def add(piece: Piece, label: str, device: str, peer: Any = None) -> None:
        settings = piece.small if is_small else piece.gpu if device == GPU else piece.cpu
        setup = getattr(piece.case, f"with_{peer.name if peer else 'ssm_jax'}")
        options = {"per_core": device == CPU, "env": _PLATFORMS[device]}
        side = Side(label, setup, peer, settings, nets_compilation=True, **options)
        timings.append(Timing(piece, side))

    for device in dict.fromkeys([first, CPU]):
        for piece in PIECES:
            add(piece, f"ssm_jax, {device}", device)
    for piece in PIECES:
        for peer in filter(None, map(peers.if_installed, piece.rivals)):
            add(piece, f"{peer.name}, {first}", first, peer)
    return timings


def checked(scale: float, seconds: float) -> list[list[str]]:
    """Each trial's name, verdict and remark. They are not timed, so they run side by side."""
    parts = min(len(cores()), _MOST_CHECKERS)

    def lines_of(part: int) -> list[list]:
        words = [sys.executable, "-m", "benchmarks.gpu.closed_forms", scale, part, parts]
        try:
            printed = subprocess.run(
                [*map(str, words)], cwd=peers.ROOT, stdout=subprocess.PIPE, timeout=seconds
            ).stdout
        except subprocess.TimeoutExpired as late:
            printed = late.stdout or b""
        found = [json.loads(line) for line in printed.splitlines() if line.startswith(b"[")]
        return found or [[-1 - part, f"Trials, part {part + 1}", "FAILED", "They did not start."]]

    with ThreadPoolExecutor(parts) as pool:
        last = {place: row for lines in pool.map(lines_of, range(parts)) for place, *row in lines}
    return [last[place] for place in sorted(last)]


def disagreements(timings: list[Timing]) -> list[str]:
    problems = []
    for piece in PIECES:
        # One call gives no Monte Carlo error.
        own = [each for each in timings if each.piece is piece and each.calls[1:]]
        if own[1:]:
            found = {each.side.label: answers.estimates(each.calls) for each in own}
            problems += [
                f"{piece.title}: {p}" for p in answers.disagreements(found, piece.allowance)
            ]
    return problems


def _rows(timings: list[Timing]) -> list[list[str]]:
    rows = []
    for each in timings:
        ours = timings[0]
        cells, remarks = [""] * 4, [each.fault] * bool(each.fault)
        if each.calls:
            last, has_ratio = each.calls[-1], ours.calls and each is not ours
            cells = [
                f"{report.short(last.work)} {each.piece.unit}",
                report.short(each.speed),
                str(report.Ratio(*[ours.speed / each.speed] * 3)) if has_ratio else "",
                f"{sum(call.compiling for call in each.calls):.1f}",
            ]
            if (share := last.values.get("Share in doubt")) is not None:
                remarks.append(f"{share.mean():.1%} in doubt")
        rows.append(
            [ours.piece.title * (each is ours), each.side.label, *cells, "; ".join(remarks)]
        )
    return rows


def paragraphs(checks: list[list[str]], timings: list[Timing], command: str) -> list[str]:
    rows = [row for p in PIECES for row in _rows([each for each in timings if each.piece is p])]
    header = ["Work", "Side", "In a call", "A second", "Ratio", "Compile, s", "Remarks"]
    stacks = (", ".join(map(" ".join, each.versions.items())) for each in timings if each.versions)
    source = f"By `{command}`, on {hardware()}. Versions: {'; '.join(dict.fromkeys(stacks))}."
    verdicts = [[name, verdict, " ".join(remark.split())[:200]] for name, verdict, remark in checks]
    return [
        report.table(["Against a closed form", "Verdict", "Remarks"], verdicts),
        report.table(header, rows),
        *(f"**The answers disagree.** {problem}" for problem in disagreements(timings)),
        textwrap.fill(source, 100, break_on_hyphens=False),
    ]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu.bench", description=__doc__)
    parser.add_argument("--small", action="store_true", help="tiny sizes; write nothing")
    parser.add_argument(
        "--seconds", type=float, default=_SECONDS, help="the most for one side's step"
    )
    options = parser.parse_args(arguments)
    os.environ.update(
        JAX_ENABLE_X64="False",
        JAX_ENABLE_COMPILATION_CACHE="False",
        XLA_PYTHON_CLIENT_PREALLOCATE="false",
    )
    if not options.small and not peers.gpu():
        parser.error(f"the JAX of {sys.executable} finds no GPU. --small runs without one")
    command = "make gpu-bench" + " FLAGS=--small" * options.small
    checks = checked(0.01 if options.small else 1.0, options.seconds)
    print(
        *(f"{name}: {verdict}. {remark}" for name, verdict, remark in checks), sep="\n", flush=True
    )
    timings = planned(options.small)
    # First calls are nearly all compilation, so they run side by side, with the longest together.
    waiting = sorted(timings, key=lambda each: each.piece.calls)
    while group := waiting[: len(cores())]:
        del waiting[: len(group)]
        with contextlib.ExitStack() as stack:
            with ThreadPoolExecutor(len(group)) as pool:
                warm_up = functools.partial(Timing.warm_up, seconds=options.seconds)
                list(pool.map(warm_up, group, [stack] * len(group), cores()))
            for timing in group:
                timing.take(options.seconds)
                said = timing.fault or f"{report.short(timing.speed)} {timing.piece.unit} a second"
                print(f"{timing.piece.title}; {timing.side.label}: {said}", flush=True)
                if not options.small:
                    report.replace_generated(PAGE, paragraphs(checks, timings, command), "measured")
    print("", *paragraphs(checks, timings, command), sep="\n\n")
    is_right = all(verdict == "right" for _, verdict, _ in checks) and not disagreements(timings)
    return int(not is_right or any(each.fault for each in timings))


if __name__ == "__main__":
    sys.exit(main())
