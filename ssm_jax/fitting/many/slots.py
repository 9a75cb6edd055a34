"""The engine for a group of series at once: each call of a program has slots for many tasks."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from ssm_jax.core.problem import Problem
from ssm_jax.fitting.many.turns import Answer, Ask, in_turns
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics import mesh as meshes
from ssm_jax.numerics.packing import Sealed
from ssm_jax.samplers.importance import device_work
from ssm_jax.samplers.importance.weigher import Weigher, stacked

T = TypeVar("T")
# On a CPU a call should fit in the cache. An accelerator takes this many rows in all its slots.
_CPU_SLOTS, _ACCELERATOR_ROWS = 8, 2**16
_SHORTEST = 64


class _Request(NamedTuple):
    program: Callable
    settings: tuple
    site: int
    tasks: list


@dataclasses.dataclass(frozen=True)
class _InSlots(Weigher):
    """One series' weigher, whose tasks wait for those of the others."""

    draws_in_a_task: ClassVar[int] = 128
    scouts_in_a_task: ClassVar[int] = 8

    site: int = 0
    ask: Any = None

    def prepare(self) -> None:
        """The programs belong to the whole group."""

    def run(self, program: Callable, tasks: list, *settings: Any) -> list:
        return self.ask(_Request(program, settings, self.site, tasks))


def group_size(mesh: Mesh | None) -> int:
    """How many series keep the slots full."""
    return (64 if hardware.is_cpu() else 512) * min(meshes.size(mesh), 8)


def rows_for(length: int, longest: int) -> int:
    """What a series is padded to. Such rows take memory but little time, so a few sizes do."""
    rows = _SHORTEST
    while rows < length:
        rows *= 4
    return min(rows, max(2 ** (longest - 1).bit_length(), _SHORTEST // 2))


def for_each(
    problem: Problem,
    sites: Sequence[int],
    function: Callable[[int, Weigher], T],
    mesh: Mesh | None,
) -> list[T]:
    """`function(site, its weigher)` for at most a group of sites, the longest of them last."""
    lengths = [problem.data.lengths[site] for site in sites]
    rows, padded = rows_for(lengths[-1], len(problem.data)), np.resize(sites, group_size(mesh))
    group = problem._replace(
        model=problem.model.of_sites(padded), rows=trees.take(problem.rows, np.s_[padded, :rows])
    )
    whole = _InSlots.of(group, mesh, rows)
    wanted = _CPU_SLOTS if hardware.is_cpu() else max(_ACCELERATOR_ROWS // rows, 1)
    alone: dict[str, Any] = {"blank": trees.take(whole.blank, np.s_[:, :1]), "mesh": None}
    alone["latent_size"] = whole.latent_size // len(padded)
    single = dataclasses.replace(whole, **alone)

    def one(place: int, ask: Ask) -> T:
        own = dataclasses.replace(single, shape=(1, lengths[place]), site=place, ask=ask)
        return function(sites[place], own)

    def serve(requests: list[_Request]) -> list[Answer]:
        alike: dict[tuple, list] = collections.defaultdict(list)
        answers: list[list[Callable]] = [[] for _ in requests]
        for (program, settings, site, tasks), own in zip(requests, answers, strict=True):
            alike[program, settings] += [(site, task, own) for task in tasks]
        if not hardware.is_cpu():
            # A search for modes has ten times the launches of a weighing, however few slots it
            # fills. So it waits until no series has other work.
            alike = {k: v for k, v in alike.items() if k[0] is not device_work.scout} or alike
        for (program, settings), queue in alike.items():
            width = single.tasks_that_fit(wanted, program, settings) * meshes.size(mesh)
            for first in range(0, len(queue), width):
                chosen = queue[first : first + width]
                given = stacked([each[:2] for each in chosen], width)
                length = np.int32(lengths[chosen[-1][0]])
                found = _compiled(program)(whole.fixed, length, *given, mesh, *settings)
                fetch = functools.cache(functools.partial(meshes.to_host, found))
                for slot, (_, _, own) in enumerate(chosen):
                    own.append(lambda fetch=fetch, slot=slot: trees.take(fetch(), slot))
        return [functools.partial(_fetched, own) if own else None for own in answers]

    return in_turns([functools.partial(one, place) for place in range(len(sites))], serve)


def _fetched(parts: list[Callable]) -> list:
    return [part() for part in parts]


@functools.cache
def _compiled(program: Callable) -> Callable:
    @functools.wraps(program)
    def in_slots(
        fixed: Sealed, length: Array, sites: Array, tasks: Any, mesh: Mesh | None, *settings: Any
    ) -> Any:
        model, rows = fixed.opened()

        def one(site: Array, task: Any) -> Any:
            own = model.of_sites(site[None]), trees.take(rows, site[None])
            return program(*own, length, task, *settings)

        return meshes.in_blocks(jax.vmap(one), mesh)(sites, tasks)

    return device_work.COMPILERS[program](in_slots)
