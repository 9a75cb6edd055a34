"""Make a call on the CPU as if on a GPU, and note each program that it runs."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun

from ssm_jax.fitting.many import slots
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.cache import kept
from ssm_jax.numerics.packing import pack
from ssm_jax.numerics.programs import evaluate, opened
from ssm_jax.samplers.importance import device_work


@dataclasses.dataclass
class Noted:
    """A program, and for each run the trips of its longest loop of unknown length."""

    name: str
    jaxpr: Any
    trips: list[int] = dataclasses.field(default_factory=list)


@contextlib.contextmanager
def pretending(platform: str) -> Iterator[None]:
    with (
        mock.patch.object(jax, "default_backend", lambda: platform),
        mock.patch.object(hardware, "LEAST_LANES", 0),
    ):
        yield


class _Enough(BaseException):
    """Ends a call whose programs have all been seen."""


def programs_of(call: Callable[[], Any], watched: tuple[str, ...] = ()) -> list[Noted]:
    """The library's programs, as they would be for a GPU; or the first of each `watched` name."""
    noted: dict[kept.Call, Noted] = {}
    runners: dict[kept.Call, Callable] = {}
    is_watching, plainly = True, kept.Program.__call__
    # The trips of the narrow calls that are standing in for a wide one.
    standing_in: list[int] | None = None

    def note(program: kept.Program, arrays: list) -> Noted:
        if (own := program._call) not in noted:
            traced, outline = kept._traced(own, arrays)
            noted[own] = Noted(own.function.__name__, traced.trace(arrays).jaxpr)
            runners[own] = _runner(noted[own].jaxpr, outline)
        return noted[own]

    def run(program: kept.Program, arrays: list) -> Any:
        if not is_watching:
            return plainly(program, arrays)
        own = note(program, arrays)
        if watched and {*watched} <= {each.name for each in noted.values()}:
            raise _Enough
        result, trips = runners[program._call](arrays)
        (own.trips if standing_in is None else standing_in).append(trips)
        return result

    def in_slots(program: Callable, compiled: Callable = slots._compiled) -> Callable:
        """Hundreds of slots would take a CPU too long, so its own programs fill the real ones."""

        def call(fixed: Any, length: Any, sites: Any, tasks: Any, *settings: Any) -> Any:
            nonlocal is_watching, standing_in
            packed = pack(((fixed, length, sites, tasks, *settings), {}))
            whole = note(*compiled(program)._program(packed))
            words = getattr(tasks, "words", tasks)
            real = 1 + int(np.argmax((words == words[-1]).all(axis=1)))
            if program is device_work.weigh:
                settings = settings[0], np.int32(settings[1]), *settings[2:]
            # Only a search for modes has a loop whose trips must be counted.
            parts, is_watching, standing_in = [], program is device_work.scout, []
            with pretending("gpu" if is_watching else "cpu"):
                for first in range(0, real, 8):
                    some = trees.take((sites, tasks), np.minimum(first + np.arange(8), real - 1))
                    parts.append(compiled(program)(fixed, length, *some, *settings))
            whole.trips.append(max(standing_in, default=1))
            is_watching, standing_in = True, None
            return jax.tree.map(lambda *each: np.concatenate(each), *parts)

        return call

    jax.clear_caches()
    with (
        pretending("gpu"),
        mock.patch.object(kept.Program, "__call__", run),
        mock.patch.object(slots, "_compiled", in_slots),
        contextlib.suppress(_Enough),
    ):
        call()
    return [each for each in noted.values() if (each.name in watched if watched else each.trips)]


def _runner(program: Any, outline: Any) -> Callable[[list], tuple[Any, int]]:
    """Runs a closed jaxpr, and counts the trips of its outermost `while` loops."""
    jaxpr, constants = opened(program)
    leaves, structure = jax.tree.flatten(outline)

    @jax.jit
    def counted(arrays: list) -> tuple[list, list]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arrays], strict=True))
        trips = []

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            if equation.primitive.name == "while":
                results, count = _counted_loop(equation.params, operands)
                trips.append(count)
            else:
                results = evaluate(equation, operands)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars], trips

    def run(arrays: list) -> tuple[Any, int]:
        results, trips = counted(arrays)
        given = iter(results)
        filled = [next(given) if kept._is_shape(leaf) else leaf for leaf in leaves]
        return structure.unflatten(filled), max(map(int, trips), default=0)

    return run


def _counted_loop(loop: dict[str, Any], operands: list) -> tuple[list, Any]:
    tests, steps = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]

    def goes_on(carry: list) -> Any:
        return jaxpr_as_fun(loop["cond_jaxpr"])(*operands[:tests], *carry)[0]

    def step(both: tuple) -> tuple:
        new = jaxpr_as_fun(loop["body_jaxpr"])(*operands[tests:steps], *both[0])
        return trees.select(goes_on(both[0]), list(new), both[0]), both[1] + 1

    return lax.while_loop(lambda both: goes_on(both[0]).any(), step, (operands[steps:], 0))
