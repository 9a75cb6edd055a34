"""A whole call's work on one card, and how it stands against its budget."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.gpu.budgets import Budget
from benchmarks.gpu.cards import CARDS, Card, compiled_for
from benchmarks.gpu.counting import Work, work_in
from benchmarks.gpu.recording import Noted, StandIn, programs_of
from ssm_jax.numerics.loops import ROWS_A_TRIP

# Typical costs in seconds. They are assumed, and not measured.
LAUNCH, WAIT = 5e-6, 3e-5
# JAX takes this share of a card's memory.
_USABLE = 0.75


class Totals(NamedTuple):
    """Sizes are bytes. Each run of a program counts as a wait, and all its results as fetched.

    `overfetch` is the bytes fetched for each byte of a batch's draws.
    """

    launches: int
    waits: int
    kernels_a_step: float | None
    waits_a_step: float | None
    traffic: int
    fetched: int
    peak: int
    float_scatters: int
    overfetch: float | None = None

    def seconds_on(self, card: Card) -> float:
        """An estimate, which leaves out arithmetic, compilation and the host's own work."""
        moving = self.traffic / card.bandwidth + self.fetched / card.link
        return LAUNCH * self.launches + WAIT * self.waits + moving


def measured(budget: Budget) -> list[Totals]:
    """For each card."""
    if budget.is_batch:
        stand_in = StandIn()
        return [_of_a_batch(budget, card, stand_in) for card in CARDS]
    programs, _ = programs_of(budget.call, budget.watched, StandIn())
    return [_totals_of(programs, card, budget.steps) for card in CARDS]


def _of_a_batch(budget: Budget, card: Card, stand_in: StandIn) -> Totals:
    programs, fit = programs_of(budget.call, (), stand_in, _USABLE * card.memory)
    totals = _totals_of(programs, card, budget.steps)
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves((fit.params, fit.final_state)))
    return totals._replace(overfetch=totals.fetched / kept)


def _totals_of(programs: list[Noted], card: Card, steps: int | None) -> Totals:
    whole, fetched, peak = Work(), 0, 0
    for program in programs:
        compiled = compiled_for(card, program.jaxpr)
        text, sizes = compiled.as_text(), compiled.memory_analysis()
        for trips, times in collections.Counter(runs := program.trips or [1]).items():
            whole.add(work_in(text, trips), times)
        whole.waits += len(runs)
        fetched += len(runs) * sizes.output_size_in_bytes
        held = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        peak = max(peak, held)
    a_step = _of_a_step(whole, steps) if steps else (None, None)
    return Totals(
        whole.launches, whole.waits, *a_step, whole.traffic, fetched, peak, whole.float_scatters
    )


def _of_a_step(whole: Work, steps: int) -> tuple[float, float]:
    """The most launches and waits for one step, in any loop over so many."""
    sizes = [size for size in (1, ROWS_A_TRIP) if steps // size in whole.loops]
    # A loop that should be there and is not found must not pass for a cheap one.
    assert sizes, f"No loop has {steps} steps."
    launches, waits = np.max([np.divide(whole.loops[steps // n], n) for n in sizes], axis=0)
    return float(launches), float(waits)


def faults(limits: Mapping[str, float], totals: Totals) -> list[str]:
    return [
        f"{name} is {getattr(totals, name):,}, over {most:,}"
        for name, most in {"float_scatters": 0, **limits}.items()
        if getattr(totals, name) > most
    ]
