"""The wait at the command line."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases.cold_start import environment

COMMAND = [sys.executable, "-c", "from ssm_jax.cli import main; raise SystemExit(main())"]


def _wait_for(words: list, folder: str = "off") -> Outcome:
    subprocess.run(words, env=environment(folder), check=True, capture_output=True)
    return Outcome(work=1)


def flags_for(rows: int, seed: int, folder: Path) -> list[str]:
    """Writes a table of simulated counts in the folder."""
    rng, table = np.random.default_rng(seed), folder / "table.csv"
    counts = rng.poisson(np.exp(5 + np.cumsum(rng.normal(0.02, 0.1, rows))))
    lines = [f"{2000 + year},{count}\n" for year, count in enumerate(counts)]
    table.write_text("year,count\n" + "".join(lines))
    return [str(table), "--time=year", "--count=count", f"--out={folder}"]


def with_a_table(cached: bool) -> Run:
    kept, lengths = tempfile.TemporaryDirectory(), iter([22])

    def run(seed: int) -> Outcome:
        with tempfile.TemporaryDirectory() as empty:
            flags = flags_for(next(lengths, 23) if cached else 22, seed, Path(empty))
            return _wait_for([*COMMAND, "forecast", *flags], kept.name if cached else empty)

    return run


def with_the_yardstick() -> Run:
    script = peers.shared("prototypes/laplace_is.py")
    return lambda _: _wait_for([sys.executable, "-B", script, "bison"])


def with_help(ours: bool) -> Run:
    words = [*COMMAND, "--help"] if ours else [sys.executable, "-c", "import argparse"]
    return lambda _: Outcome(work=sum(_wait_for(words).work for _ in range(10)))


def _table(cached: bool) -> Workload:
    ours = Side("ssm_jax", with_a_table, settings={"cached": cached}, compiles=cached)
    theirs = Side("One fit, by hand", with_the_yardstick, compiles=False, rival=False)
    return Workload(f"table to report, {'warm' if cached else 'empty'} cache", sides=[ours, theirs])


CASE = Case(
    title="The command",
    method="""`ssm-jax forecast` on its defaults, from a new process to its last file, for 22
        simulated counts. With a warm cache it has met one such table, and is given others of 23
        rows. The yardstick is a script of one program, written by hand for the bison's model, that
        fits it by importance sampling about a Laplace approximation and writes no file.""",
    unit="runs",
    rounds=3,
    has_answers=False,
    workloads=[
        _table(False),
        _table(True),
        Workload(
            "--help",
            sides=[
                Side("ssm_jax", with_help, settings={"ours": True}),
                Side("import argparse", with_help, settings={"ours": False}, rival=False),
            ],
        ),
    ],
)
