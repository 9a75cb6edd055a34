"""Runs importance sampling on a batch of series, and retries failures with more draws or particles.

It groups series by length, sizes each compiled call for the device, and keeps each one's best run.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, padded_rows
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.retry_budgets import BudgetSequence, filter_needed
from ssm_jax.fitting.methods.starting_points import WARM_STARTS
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics import mesh as meshes
from ssm_jax.numerics.compile import jit_draws
from ssm_jax.numerics.packing import Flattened
from ssm_jax.numerics.padding import padded_length
from ssm_jax.samplers import tempering
from ssm_jax.samplers.importance import budget as budgets
from ssm_jax.samplers.importance import engine, likelihoods
from ssm_jax.samplers.importance.budget import Budget
from ssm_jax.samplers.importance.verdict import Verdict
from ssm_jax.storage.ragged import Ragged

Places = Int[np.ndarray, " series"]
# The series in one call of a program, and the calls between two saves of a checkpoint.
_SERIES_IN_A_CALL, _CALLS_IN_A_GROUP = {"cpu": 16, "accelerator": 1024}, 8
# The copies of a draw's numbers that an accelerator holds. XLA counts 4, and paths add to it.
_HELD = 6
_SHORT = 64
# Rounds that spare a lone series the compiling of a second budget. A batch would wait for its
# slowest series, and on an accelerator their test would add launches to every fit. They are no part
# of a `Budget`, which seeds the draws alike on every device.
_REFITS = 3
_DOING = "Compiling, then series"


class RunResult(NamedTuple):
    """The result of one run. Every leaf has a first axis of series, and `(chains, draws)` next.

    `warm_start` holds the positions of some draws, evenly spaced. For a whole table of independent
    series the `paths` are `Ragged`.
    """

    params: Params
    paths: PyTree
    log_likelihood: Float[Any, "series chains draws"]
    warm_start: Float[Any, "series starts size"]
    log_evidence: Float[Any, " series"]
    log_evidence_se: Float[Any, " series"]
    verdict: Verdict
    weighted_draws: Int[Any, " series"]
    filter_size: Int[Any, " series"]


@dataclasses.dataclass(frozen=True)
class ImportanceDriver:
    """A problem as one series or, if it `is_independent`, as a series for each site.

    `shape` is the chains and their draws. Unless it `keeps_paths`, each is cut to its last row.
    """

    problem: Problem
    shape: tuple[int, int]
    filter_size: int | None
    is_independent: bool = False
    keeps_paths: bool = True

    @functools.cached_property
    def _lengths(self) -> Int[np.ndarray, " series"]:
        data = self.problem.data
        return np.array(data.lengths if self.is_independent else [len(data)], np.int32)

    @functools.cached_property
    def _model(self) -> Any:
        model = self.problem.model
        return model.of_sites(np.arange(1)).with_own(None) if self.is_independent else model

    def run(
        self, key: PRNGKeyArray, context: FitContext, judge: Callable[..., bool] = lambda *_: True
    ) -> tuple[RunResult, Bool[np.ndarray, " series"]]:
        """Each series' best run, and whether any found a second mode of its path.

        `judge` sees both after each budget, and may turn down draws that their verdict passed.
        """
        partial_context, count = context.for_partial_runs(), len(self._lengths)
        whole: Any = None
        has_modes, lowest = np.zeros(count, bool), self._budgets_for(0).lowest
        queue = {lowest: np.arange(count)}
        while queue:
            # In this order, all the series that will need a budget are waiting for it.
            budget = min(queue, key=lambda b: (b.is_bootstrap, b.effort, b.filter_size, b.starts))
            waiting, done, parts = queue.pop(budget), 0, []
            own = random.keys_at(key, np.uint32(zlib.crc32(repr(tuple(budget)).encode())))
            for group, rows, width in self._groups(waiting, budget, context.mesh):
                context.progress.reach(_DOING, done, len(waiting))
                given = group, rows, width, budget, own, context.mesh
                attempt = functools.partial(self._attempt, *given)
                found: Any = partial_context.repeat(None, 1, lambda *_, f=attempt: f(), None)  # type: ignore[misc]
                whole = self._with_better(whole, found, group, budget == lowest)
                parts.append((group, found.verdict))
                done += len(group)
            tried, quality = trees.concatenate(parts)
            has_modes[tried] |= quality.misses_a_mode
            failed = ~(quality.is_reliable & judge(whole, has_modes))
            for better, again in self._next(budget, tried[failed], trees.take(quality, failed)):
                queue[better] = np.union1d(queue.get(better, again), again)
        return whole, has_modes

    def _budgets_for(self, length: int) -> BudgetSequence:
        model, is_diffuse = self._model, bool(self.problem.traits.diffuse)
        first, has_path = budgets.first(model, *self.shape), not likelihoods.is_exact(model)
        rows = length * (model.num_sites or 1)
        return BudgetSequence(
            first, has_path, self.filter_size, is_diffuse, self.is_independent, rows
        )

    def _next(
        self, budget: Budget, failed: Places, quality: Verdict
    ) -> list[tuple[Budget, Places]]:
        """The budgets that come next, each with its series."""
        needed = filter_needed(budget, quality.path_variance)
        faults = np.stack([self._lengths[failed], needed, quality.misses_a_mode])
        kinds, which = np.unique(faults, axis=1, return_inverse=True)
        found = [
            self._budgets_for(n).after(budget, size, bool(m)) for n, size, m in kinds.T.tolist()
        ]
        return [(better, failed[which == n]) for n, better in enumerate(found) if better]

    def _groups(
        self, places: Places, budget: Budget, mesh: Mesh | None
    ) -> list[tuple[Places, int, int]]:
        """Series of like lengths, the rows that they are padded to, and how many go in a call.

        A CPU skips the padding, so there a few programs serve every length.
        """
        lengths, ratio = self._lengths[places], 4 if hardware.is_cpu() else 2
        classes = np.ceil(np.log(np.maximum(lengths / _SHORT, 1)) / math.log(ratio) - 1e-9)
        groups = []
        for own in np.unique(classes):
            alike = places[classes == own]
            longest = min(int(_SHORT * ratio**own), int(self._lengths.max()))
            width = self._width(len(alike), rows := padded_length(longest), budget, mesh)
            ends = np.arange(0, len(alike), width * _CALLS_IN_A_GROUP)[1:]
            groups += [(group, rows, width) for group in np.split(alike, ends)]
        return groups

    def _width(self, count: int, rows: int, budget: Budget, mesh: Mesh | None) -> int:
        if not self.is_independent:
            return 1
        if hardware.is_cpu():
            return _SERIES_IN_A_CALL["cpu"] * meshes.size(mesh)
        size = self.problem.numbers_in_a_row // len(self._lengths)
        numbers = budget.draws * max(budget.filter_size, budget.starts) * rows * size * (1 + size)
        share = count / meshes.size(mesh)
        wanted = hardware.series_in_a_call(share, _SERIES_IN_A_CALL["accelerator"])
        each = _HELD * numbers * jnp.result_type(float).itemsize
        return hardware.at_once(wanted, each) * meshes.size(mesh)

    def _attempt(
        self,
        group: Places,
        rows: int,
        width: int,
        budget: Budget,
        key: PRNGKeyArray,
        mesh: Mesh | None,
    ) -> RunResult:
        """All the calls are made before any result is fetched, so that the device never idles."""
        problem, filled = (
            self.problem,
            group.take(np.arange(-(-len(group) // width) * width), mode="clip"),
        )
        if self.is_independent:
            own, table = trees.take((problem.model.own, problem.rows), filled[:, None])
            # By its name, so that a series' draws do not depend on its place in the table.
            seeds = [zlib.crc32(problem.data.sites[site].encode()) for site in filled.tolist()]  # type: ignore[index]
        else:
            own, table, seeds = None, trees.take(problem.rows, None), [0]
        table = padded_rows(trees.take(table, np.s_[..., :rows]), problem.model, rows)
        lengths = np.where(np.arange(len(filled)) < len(group), self._lengths[filled], 0)
        words = np.asarray(jax.random.key_data(random.keys_at(key, np.array(seeds, np.uint32))))
        series, model = (
            Flattened.of((own, table, lengths.astype(np.int32), words)),
            Flattened.of(self._model),
        )
        refits = _REFITS if hardware.is_cpu() and not (self.is_independent or budget.effort) else 0
        settings = budget, refits, self.shape, self.keeps_paths, mesh
        calls = [
            _run_batch(model, trees.take(series, np.s_[first : first + width]), *settings)
            for first in range(0, len(filled), width)
        ]
        return trees.take(trees.concatenate(meshes.to_host(calls)), slice(len(group)))

    def _with_better(
        self, whole: RunResult | None, new: RunResult, group: Places, is_first: bool
    ) -> RunResult:
        """With a group's run in place of each that it improves on."""
        axis, rows = 2 + self.problem.rows.t.ndim, len(self.problem.data) if self.keeps_paths else 1
        new = new._replace(paths=trees.take(new.paths, (slice(None),) * axis + (slice(rows),)))
        if whole is None:
            count, lengths = len(self._lengths), np.minimum(self._lengths, rows)
            whole = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), new)
            if self.is_independent:
                whole = whole._replace(paths=Ragged.empty(by_site(new.paths), lengths))
        if not is_first:
            old = trees.take(whole.verdict, group)
            # Even weights that miss a mode are worse than any that do not.
            ours, theirs = (v.ess * np.where(v.misses_a_mode, 1e-6, 1) for v in (new.verdict, old))
            is_better = new.verdict.is_reliable | (ours > theirs)
            new, group = trees.take((new, group), is_better)
        if self.is_independent:
            whole.paths.overwrite(group, by_site(new.paths))
            trees.overwrite(whole._replace(paths=None), new._replace(paths=None), group)
        else:
            trees.overwrite(whole, new, group)
        return whole


@jit_draws
def _run_batch(
    model: Flattened,
    series: Flattened,
    budget: Budget,
    refits: int,
    shape: tuple[int, int],
    keeps_paths: bool,
    mesh: Mesh | None,
) -> RunResult:
    """Devices share the series or, if there is only one, its draws. A length of 0 only pads."""
    is_alone = len(series.unflatten()[2]) == 1

    @jax.jit
    def one(own: PyTree, rows: PyTree, length: Array, words: Array) -> RunResult:
        key, fixed = jax.random.wrap_key_data(words, impl="threefry2x32"), model.unflatten()
        found = engine.run(
            fixed if own is None else fixed.with_own(own),
            rows,
            budget,
            key,
            keeps_paths=keeps_paths,
            length=None if is_alone and not hardware.is_cpu() else length,
            mesh=mesh if is_alone else None,
            refits=refits,
        )
        index = _by_chain(random.keys_at(key, 2**16), found.log_weights, *shape)
        drawn = trees.take((found.params, found.paths, found.log_likelihood), index)
        warm_start = found.positions[index.ravel()[warm_start_indices(shape)]]
        sizes = jnp.int32(budget.draws), jnp.int32(budget.filter_size)
        return RunResult(*drawn, warm_start, *found.log_evidence, found.verdict, *sizes)

    if is_alone:
        return trees.take(one(*trees.take(series.unflatten(), 0)), None)
    on_a_device = functools.partial(engine.over_real_series, one, lambda *own: own[2] > 0)
    return meshes.in_blocks(on_a_device, mesh)(*series.unflatten())


def by_site(drawn: PyTree) -> PyTree:
    """Series that are each a panel of one, as leaves `(chains, draws, sites, ...)`."""
    return jax.tree.map(lambda x: np.moveaxis(x[:, :, :, 0], 0, 2), drawn)


def warm_start_indices(shape: tuple[int, int]) -> Int[np.ndarray, " starts"]:
    """Those of an outcome's `warm_start`, among its pooled draws."""
    return np.arange(WARM_STARTS) * math.prod(shape) // WARM_STARTS


def _by_chain(key: PRNGKeyArray, log_weights: Array, chains: int, draws: int) -> Array:
    """Each chain is resampled from weighted draws of its own, unless none of them has any weight.

    Duplicates are adjacent, so the autocorrelation ESS reflects them.
    """
    groups = log_weights.reshape(chains, -1)
    weights = jnp.nan_to_num(jax.nn.softmax(groups)).ravel()
    return tempering.resample(key, weights, chains * draws, chains).reshape(chains, draws)
