"""A problem's programs, as the host calls them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int

from ssm_jax.core.problem import Problem, padded_rows
from ssm_jax.filters.gaussian.path import Reference
from ssm_jax.filters.gaussian.path_tails import Widths
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.compile import Jitted
from ssm_jax.numerics.mesh import to_host
from ssm_jax.numerics.packing import Sealed
from ssm_jax.numerics.padding import padded_length
from ssm_jax.samplers.importance import device_work
from ssm_jax.samplers.importance.device_work import Scouted, Scouting, Weighed, Weighing
from ssm_jax.samplers.importance.mixture import Points
from ssm_jax.storage.draws import Draws

# Every number of draws is a multiple of this.
BATCH = 512
# The references that one call can choose among, and the paths that one search for modes follows.
REFERENCES, SCOUTS = 12, 32
# The sizes of filter that are tried in turn. Each but the first is one more program to compile.
PARTICLES = (1, 8, 32, 128)
# On an accelerator: the tasks in one call, and the arrays that each holds, as XLA counts them.
_TASKS_AT_ONCE, _HELD = 8, 16
_NO_WORDS = np.zeros(2, np.uint32)


class Effort(NamedTuple):
    """How each draw's likelihood is found.

    Attributes:
        steps: Gauss-Newton steps.
        particles: 1 is a whole path, and 0 Laplace's value.
        is_blind: Whether a bootstrap filter, which takes no steps, replaces the twisted one.
    """

    steps: int
    particles: int
    widths: Widths | None = None
    is_blind: bool = False


@dataclasses.dataclass(frozen=True)
class Weigher:
    """Cuts work into tasks of one size, and joins their results. `shape` is that of the real rows.

    Where steps have no noise, the first state's noise follows the parameters in a position. The
    likelihood is then exact, and there is no path to approximate.
    """

    draws_in_a_task: ClassVar[int] = BATCH
    scouts_in_a_task: ClassVar[int] = SCOUTS

    fixed: Sealed
    shape: tuple[int, ...]
    blank: Reference
    latent_size: int
    has_path: bool
    mesh: Mesh | None
    is_diffuse: bool = False

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh | None, length: int | None = None) -> Self:
        """With the rows padded to a `length`; by default, the next of a few."""
        first, later = problem.traits.noise_sizes
        *sites, real = problem.rows.t.shape
        rows = padded_rows(problem.rows, problem.model, length := length or padded_length(real))
        fixed = Sealed.of((problem.model, rows))
        fixed = fixed if mesh else trees.on_device(fixed)
        size = sum(leaf.size for leaf in jax.tree.leaves(problem.traits.state))
        lead, shapes = (
            (cls.scouts_in_a_task, *sites),
            ((length, size), (first,), (length - 1, later)),
        )
        blank = Reference(*(np.zeros((*lead, *shape), jnp.result_type(float)) for shape in shapes))  # type: ignore[arg-type]
        latent_size = 0 if later else first * math.prod(sites)
        is_diffuse = bool(problem.traits.diffuse)
        return cls(fixed, problem.rows.t.shape, blank, latent_size, later > 0, mesh, is_diffuse)

    @property
    def path_size(self) -> int:
        """The numbers in one path."""
        return self.blank.states[0].size

    def run(self, program: Callable, tasks: list, *settings: Any) -> list:
        """The results of a program of `device_work`, on the host."""
        length, width = np.int32(self.shape[-1]), 1
        if program is device_work.weigh and not hardware.is_cpu():
            width = self.tasks_that_fit(_TASKS_AT_ONCE, program, settings)
        if width == 1:
            compiled = _compiled(program)
            return to_host([compiled(self.fixed, length, task, *settings) for task in tasks])
        calls = [
            _compiled(program, True)(self.fixed, length, stacked(some, width), *settings)
            for some in (tasks[first : first + width] for first in range(0, len(tasks), width))
        ]
        found = to_host(calls)
        return [trees.take(found[n // width], n % width) for n in range(len(tasks))]

    def tasks_that_fit(self, wanted: int, program: Callable, settings: tuple) -> int:
        """How many tasks one call can take in an accelerator's memory. No draw depends on it."""
        paths = self.draws_in_a_task * (1 + settings[1] / 8 if program is device_work.weigh else 1)
        *_, size = self.blank.states.shape
        each = _HELD * paths * self.path_size * (1 + size) * self.blank.states.itemsize
        return hardware.at_once(wanted, each)

    def prepare(self) -> None:
        """Have other threads compile the two large programs that a fit on a CPU begins with."""
        if not hardware.is_cpu():
            return
        model, length, words = self.fixed.opened()[0], np.int32(self.shape[-1]), _NO_WORDS
        places = np.zeros((self.draws_in_a_task, model.space.size + self.latent_size))
        references = None
        if self.has_path:
            task = Scouting(places[: self.scouts_in_a_task], self.blank, np.True_, words)
            _compiled(device_work.scout).prepare(self.fixed, length, task)
            references = jax.tree.map(lambda x: _cycled(x, REFERENCES), self.blank)
        chosen = np.zeros(len(places), np.int32)
        first = Weighing(places, chosen, references, self._plain_widths(), np.True_, words)
        _compiled(device_work.weigh).prepare(
            self.fixed, length, first, np.int32(1), 1, False, self.mesh
        )

    def _plain_widths(self) -> Widths:
        return Widths(*(np.ones_like(noise[0]) for noise in self.blank[1:]))

    def weigh(
        self,
        rng: np.random.Generator,
        positions: Points,
        references: Reference | None,
        chosen: Int[np.ndarray, " draws"],
        effort: Effort,
    ) -> Weighed:
        """Each position's likelihood, with its path approximated about its `chosen` reference."""
        references = None if effort.is_blind else references
        if references is not None:
            references = jax.tree.map(lambda x: _cycled(x, REFERENCES), references)
        widths = effort.widths if effort.particles else None
        widths = widths or self._plain_widths()
        tasks = [
            Weighing(places, own, references, widths, np.bool(effort.particles), _words(rng))
            for places, own in _batches((positions, chosen.astype(np.int32)), self.draws_in_a_task)
        ]
        # On an accelerator the host would wait at each step of a loop whose length is an argument.
        steps = np.int32(effort.steps) if hardware.is_cpu() else int(effort.steps)
        settings = steps, max(effort.particles, 1), effort.is_blind, self.mesh
        parts = self.run(device_work.weigh, tasks, *settings)
        real_rows = (*[slice(None)] * len(self.shape), slice(self.shape[-1]))
        parts = [part._replace(paths=trees.take(part.paths, real_rows)) for part in parts]
        if effort.particles:
            parts = [part._replace(modes=None) for part in parts]
        return _joined(parts, len(positions))

    def with_paths(self, rng: np.random.Generator, block: Draws) -> Draws:
        """Resampled draws, each with a path. Here they were weighed with theirs."""
        return block

    def scout(
        self, rng: np.random.Generator, positions: Points, starts: Reference | None = None
    ) -> Scouted:
        """For each position, a mode of the path, from given starts or from random ones."""
        tasks = [
            Scouting(places, self.blank if own is None else own, np.bool(own is None), _words(rng))
            for places, own in _batches((positions, starts), self.scouts_in_a_task)
        ]
        found = _joined(self.run(device_work.scout, tasks), len(positions))
        # Rows that only pad are alike in every mode, and are never widened.
        length = self.shape[-1]
        is_real = np.arange(found.sd.shape[-2])[:, None] < length
        widths = found.widths._replace(later=np.where(is_real[1:], found.widths.later, 1))
        return found._replace(sd=np.where(is_real, found.sd, np.inf), widths=widths)

    def from_prior(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """A batch of `device_work.from_prior`."""
        found = self.run(device_work.from_prior, [_words(rng)], self.latent_size, BATCH)[0]
        return tuple(np.asarray(each, float) for each in found)


@functools.cache
def _compiled(program: Callable, is_stacked: bool = False) -> Jitted:
    @functools.wraps(program)
    def on_sealed(fixed: Sealed, length: Any, task: Any, *settings: Any) -> Any:
        def one(task: Any) -> Any:
            return program(*fixed.opened(), length, task, *settings)

        return jax.vmap(one)(task) if is_stacked else one(task)

    return device_work.COMPILERS[program](on_sealed)


def stacked(tasks: list, width: int) -> Any:
    """Tasks side by side, the last repeated to fill the `width`."""
    return jax.tree.map(lambda *x: np.array(x), *tasks, *tasks[-1:] * (width - len(tasks)))


def _cycled(values: np.ndarray, count: int) -> np.ndarray:
    return values if len(values) == count else values[np.arange(count) % len(values)]


def _batches(tree: tuple, size: int) -> list[tuple]:
    starts = range(0, len(tree[0]), size)
    return [jax.tree.map(lambda x, i=i: _cycled(x[i : i + size], size), tree) for i in starts]


def _joined(parts: list, count: int) -> Any:
    return jax.tree.map(lambda *x: (np.concatenate(x) if x[1:] else x[0])[:count], *parts)


def _words(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)
