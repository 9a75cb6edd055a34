"""Compile the public calls for two GPUs, and hold them to their budgets."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.gpu.budgets import BUDGETS, PLANTED, Budget
from benchmarks.gpu.cards import CARDS
from benchmarks.gpu.totals import Totals, faults, measured

PAGE = Path(__file__).parents[2] / "docs" / "gpus.md"
_COUNTS = ["At most", "Launches", "Host waits", "Kernels a step", "Waits a step"]
_COSTS = ["MB moved", "MB fetched", "Peak MB", "Estimate, ms"]
_WORDS = {
    "kernels_a_step": "kernels a step",
    "waits_a_step": "waits a step",
    "fetched": "B fetched",
    "overfetch": "times the results' bytes fetched",
}


def _row(budget: Budget, each: list[Totals], is_met: bool) -> list[str]:
    def both(field: str, unit: float = 1, form: str = ",.0f") -> str:
        values = [getattr(totals, field) for totals in each]
        if None in values or (budget.watched and not field.endswith("step")):
            return ""
        return " / ".join(dict.fromkeys(format(value / unit, form) for value in values))

    limits = ", ".join(f"{most:,} {_WORDS.get(name, name)}" for name, most in budget.limits.items())
    if budget.multiple:
        limits = '{}x the launches of "{}"'.format(*budget.multiple)
    times = [
        f"{1e3 * totals.seconds_on(card):,.0f}" for totals, card in zip(each, CARDS, strict=True)
    ]
    return [
        budget.name,
        limits + ("" if is_met else " (**not met**)"),
        *map(both, ("launches", "waits")),
        *(both(field, form="g") for field in ("kernels_a_step", "waits_a_step")),
        *(both(field, 1e6, ",.1f") for field in ("traffic", "fetched", "peak")),
        "" if budget.watched else " / ".join(times),
    ]


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--all", action="store_true", help="the long calls too")
    parser.add_argument("--write", action="store_true", help=f"put the rows in {PAGE.name}")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the matching calls")
    options = parser.parse_args()
    chosen = [b for b in BUDGETS if options.only in b.name and (options.all or not b.is_long)]
    needed = {each.multiple[1] for each in chosen if each.multiple}
    chosen = [each for each in BUDGETS if each in chosen or each.name in needed]
    os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_X64="False", SSM_JAX_CACHE="off")
    found, rows, failures = {}, {}, []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        planted = pool.submit(measured, PLANTED)
        print(report.table(["Call", *_COUNTS, *_COSTS], []), flush=True)
        for budget, each in zip(chosen, pool.map(measured, chosen), strict=True):
            found[budget.name], is_met = each, True
            for place, (card, totals) in enumerate(zip(CARDS, each, strict=True)):
                limits = dict(budget.limits)
                if budget.multiple:
                    factor, other = budget.multiple
                    limits["launches"] = factor * found[other][place].launches
                is_met &= not faults(limits, totals)
                reached = {k: np.resize(x, len(CARDS))[place] for k, x in budget.reached.items()}
                beyond = faults(limits | reached, totals)
                failures += [f"{budget.name}, {card.name}: {fault}." for fault in beyond]
            rows[budget.name] = _row(budget, each, is_met)
            print(f"| {' | '.join(rows[budget.name])} |", flush=True)
        if not all(faults(PLANTED.limits, totals) for totals in planted.result()):
            failures.append("A filter with a planted branch at every row was not caught.")
    print(*failures, sep="\n", file=sys.stderr)
    if options.write:
        _write(rows)
    return bool(failures)


def _write(rows: dict[str, list[str]]) -> None:
    """The page shows the counts alone. Calls that were not made keep their rows."""
    lines = PAGE.read_text().split(report.BEGIN)[1].splitlines()
    old = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    known = {cells[0]: cells for cells in old if cells} | rows
    shown = [known[b.name][: 1 + len(_COUNTS)] for b in BUDGETS if b.name in known]
    source = f'By `make gpu-check FLAGS="--all --write"`, with JAX {metadata.version("jax")}.'
    report.replace_generated(PAGE, [report.table(["Call", *_COUNTS], shown), source])


if __name__ == "__main__":
    sys.exit(main())
