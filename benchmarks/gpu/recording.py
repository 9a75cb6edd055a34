"""Make a call on the CPU as if on a GPU, and note each program that it runs."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from ssm_jax.fitting.methods import importance_driver
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.cache import programs
from ssm_jax.numerics.jaxprs import walk
from ssm_jax.numerics.packing import pack
from ssm_jax.samplers.importance import engine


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
        mock.patch.object(hardware, "MIN_BATCH_WIDTH", 0),
    ):
        yield


class _Enough(BaseException):
    """Ends a call whose programs have all been seen."""


class StandIn:
    """The engine on the CPU's own branches, a series at a time, and the stages that it takes.

    An accelerator's batch would take a CPU hours. Its series would draw the same random numbers.
    """

    def __init__(self) -> None:
        self._known: dict[tuple, tuple[importance_driver.RunResult, int]] = {}
        self._run_batch, self._temper, self._stages = (
            importance_driver._run_batch,
            engine._temper,
            [],
        )

    def __call__(
        self, model: Any, series: Any, *settings: Any
    ) -> tuple[importance_driver.RunResult, int]:
        """A batch goes on until its slowest series is done."""
        _, _, lengths, keys = series.unflatten()
        found = []
        with pretending("cpu"), mock.patch.object(engine, "_temper", self._counting):
            # A length of 0 only pads.
            for place in np.minimum(np.arange(len(lengths)), np.count_nonzero(lengths) - 1):
                if (name := (keys[place].tobytes(), *settings)) not in self._known:
                    own = self._run_batch(model, trees.take(series, place[None]), *settings)
                    jax.effects_barrier()
                    self._known[name] = jax.device_get(own), int(self._stages.pop())
                found.append(self._known[name])
        outcomes, stages = zip(*found, strict=True)
        return jax.tree.map(lambda *each: np.concatenate(each), *outcomes), max(stages)

    def _counting(self, *arguments: Any) -> Any:
        last = self._temper(*arguments)
        jax.debug.callback(lambda number: self._stages.append(number), last.number)
        return last


def programs_of(
    call: Callable[[], Any], watched: tuple[str, ...], stand_in: StandIn, memory: float = math.inf
) -> tuple[list[Noted], Any]:
    """The programs for a GPU with so much `memory` free, and what the call returned.

    If any names are `watched`, the call ends at the first program of each.
    """
    noted: dict[programs.Call, Noted] = {}
    runners: dict[programs.Call, Callable] = {}
    plainly, tried, result = programs.Program.__call__, importance_driver._run_batch, None

    def note(program: programs.Program, arrays: list) -> Noted:
        if (own := program.call) not in noted:
            traced, shapes = own.trace(arrays)
            noted[own] = Noted(own.function.__name__, traced.trace(arrays).jaxpr)
            runners[own] = _runner(noted[own].jaxpr, shapes)
        return noted[own]

    def run(program: programs.Program, arrays: list) -> Any:
        own = note(program, arrays)
        if watched and {*watched} <= {each.name for each in noted.values()}:
            raise _Enough
        found, trips = runners[program.call](arrays)
        own.trips.append(trips)
        return found

    def run_engine(*arguments: Any) -> importance_driver.RunResult:
        own = note(*tried._program(pack((arguments, {}))))
        with mock.patch.object(programs.Program, "__call__", plainly):
            found, stages = stand_in(*arguments)
        own.trips.append(stages)
        return found

    jax.clear_caches()
    with (
        pretending("gpu"),
        mock.patch.object(hardware, "free_memory", lambda: memory),
        mock.patch.object(programs.Program, "__call__", run),
        mock.patch.object(importance_driver, "_run_batch", run_engine),
        contextlib.suppress(_Enough),
    ):
        result = call()
    return [p for p in noted.values() if (p.name in watched if watched else p.trips)], result


def _runner(program: Any, shapes: Any) -> Callable[[list], tuple[Any, int]]:
    """Runs a closed jaxpr, and counts the trips of its outermost `while` loops."""
    leaves, structure = jax.tree.flatten(shapes)

    @jax.jit
    def counted(arrays: list) -> tuple[list, list]:
        trips = []

        def rule(equation: Any, operands: list) -> list:
            if equation.primitive.name != "while":
                return walk.evaluate(equation, operands)
            results, count = _counted_loop(equation.params, operands)
            trips.append(count)
            return results

        return walk.interpret(program, arrays, rule), trips

    def run(arrays: list) -> tuple[Any, int]:
        results, trips = counted(arrays)
        return programs.filled(leaves, structure, results), max(map(int, trips), default=0)

    return run


def _counted_loop(loop: dict[str, Any], operands: list) -> tuple[list, Any]:
    tests, steps = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]

    def goes_on(carry: list) -> Any:
        return jaxpr_as_fun(loop["cond_jaxpr"])(*operands[:tests], *carry)[0]

    def step(both: tuple) -> tuple:
        new = jaxpr_as_fun(loop["body_jaxpr"])(*operands[tests:steps], *both[0])
        return trees.select(goes_on(both[0]), list(new), both[0]), both[1] + 1

    return lax.while_loop(lambda both: goes_on(both[0]).any(), step, (operands[steps:], 0))
