"""Finds the observed columns that a model also reads as inputs, as an autoregression does.

A simulation must draw those columns before it reads them, and this file gives the order.
"""

import graphlib
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ssm_jax.core.model import Model
from ssm_jax.core.traits import Reads, traits


class Needs(NamedTuple):
    """What a simulation reads, and the columns among those that it draws for itself."""

    reads: Reads
    fed: tuple[str, ...]

    @property
    def inputs(self) -> list[str]:
        """The columns that must come from outside."""
        return sorted((self.reads.now | self.reads.before) - set(self.fed))


def owners(model: Model) -> dict[str, str]:
    """The stream of each observed column."""
    return {column: stream for stream in model.streams for column in model.columns_of(stream)}


def drawing_order(model: Model) -> list[str]:
    """The streams that can be drawn before they are read, each after those that it reads.

    That leaves out one which the step reads on its own row, or which reads itself there.
    """
    found, owner = traits(model), owners(model)
    early = {owner[c] for c in found.step_reads.now if c in owner}
    reads = {
        s: sorted({owner[c] for c in a.reads.now if c in owner}) for s, a in found.streams.items()
    }
    while True:
        graph = {
            s: [r for r in own if r not in early] for s, own in reads.items() if s not in early
        }
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            early |= set(error.args[1])


def needs(
    model: Model, streams: Iterable[str], given: Collection[str] = (), also: Collection[str] = ()
) -> Needs:
    """For a simulation of the steps and of some streams, in which some columns are `given`.

    `also` names columns that something other than the model reads, such as a harvest rule.
    """
    found, owner, drawable = traits(model), owners(model), drawing_order(model)
    drawn = set(streams)
    while True:
        each = [found.step_reads, *(found.streams[stream].reads for stream in drawn)]
        each.append(Reads(frozenset(also), frozenset()))
        reads = Reads(*(frozenset().union(*sets) for sets in zip(*each, strict=True)))
        fed = [c for c in reads.now | reads.before if owner.get(c) in drawable and c not in given]
        if (sources := {owner[column] for column in fed}) <= drawn:
            return Needs(reads, tuple(sorted(fed)))
        drawn |= sources
