"""Compile the public calls for two GPUs, and hold them to their budgets."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from unittest import mock

import jax

from benchmarks import report
from benchmarks.gpu import budgets
from benchmarks.gpu.budgets import BUDGETS, Budget
from benchmarks.gpu.cards import CARDS
from benchmarks.gpu.recording import programs_of
from benchmarks.gpu.totals import Totals, faults, totals_of
from ssm_jax.numerics import loops

PAGE = Path(__file__).parents[2] / "docs" / "gpus.md"
_WORDS = {
    "kernels_a_step": "kernels a step",
    "waits_a_step": "waits a step",
    "fetched": "B fetched",
}


def _with_a_branch() -> None:
    with mock.patch.object(loops, "cond", jax.lax.cond):
        budgets.bootstrap_filter(2**10)


_PLANTED = Budget("A planted branch", _with_a_branch, {"waits_a_step": 0}, budgets.ROWS - 1)


def _measured(budget: Budget) -> list[Totals]:
    programs = programs_of(budget.call, budget.watched)
    return [totals_of(programs, card, budget.steps) for card in CARDS[: 2 - (budget == _PLANTED)]]


def _row(budget: Budget, each: list[Totals]) -> list[str]:
    def both(field: str, unit: float = 1, form: str = ",.0f") -> str:
        values = [getattr(totals, field) for totals in each]
        if None in values or (budget.watched and not field.endswith("step")):
            return ""
        return " / ".join(dict.fromkeys(format(value / unit, form) for value in values))

    limits = ", ".join(f"{most:,} {_WORDS.get(name, name)}" for name, most in budget.limits.items())
    is_met = not any(faults(budget._replace(reached={}), totals) for totals in each)
    times = [
        f"{1e3 * totals.seconds_on(card):,.0f}" for totals, card in zip(each, CARDS, strict=True)
    ]
    return [
        budget.name,
        limits + ("" if is_met else " (**not met**)"),
        *map(both, ("launches", "waits", "kernels_a_step", "waits_a_step")),
        *(both(field, 1e6, ",.1f") for field in ("traffic", "fetched", "peak")),
        "" if budget.watched else " / ".join(times),
    ]


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument(
        "--all", action="store_true", help=f"the long ones too; rewrite {PAGE.name}"
    )
    parser.add_argument("--only", default="", metavar="TEXT", help="only the matching calls")
    options = parser.parse_args()
    chosen = [b for b in BUDGETS if options.only in b.name and (options.all or not b.is_long)]
    os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_X64="False", SSM_JAX_CACHE="off")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        *found, planted = pool.map(_measured, [*chosen, _PLANTED])
    header = ["Call", "At most", "Launches", "Host waits", "Kernels a step", "Waits a step"]
    header += ["MB moved", "MB fetched", "Peak MB", "Estimate, ms"]
    print(table := report.table(header, map(_row, chosen, found)))
    failures = [
        f"{budget.name}, on the {card.name}: {fault}."
        for budget, each in zip(chosen, found, strict=True)
        for card, totals in zip(CARDS, each, strict=True)
        for fault in faults(budget, totals)
    ]
    if not faults(_PLANTED, planted[0]):
        failures.append("A filter with a planted branch at every row was not caught.")
    print(*failures, sep="\n", file=sys.stderr)
    if options.all and not options.only:
        source = f"By `make gpu-check FLAGS=--all`, with JAX {metadata.version('jax')}."
        report.replace_generated(PAGE, [table, source])
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
