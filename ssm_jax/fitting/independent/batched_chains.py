"""Runs an MCMC method on many independent series at once, with its own chains and tuning for each.

Series whose chains do not converge are run again for longer.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Int, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.errors import ModelError
from ssm_jax.fitting.independent import series_table
from ssm_jax.fitting.methods.chains import ChainMethod
from ssm_jax.fitting.methods.convergence import SiteDiagnostics, missed_mass
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.importance_driver import by_site
from ssm_jax.fitting.methods.method import Method
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics import mesh as meshes
from ssm_jax.storage.draws import Draws, Sample

CHAINS, DRAWS = 4, 500
# A series in doubt is run again for this many times as long, and thinned.
_THINNINGS = (2, 10)
# A batch waits for its slowest series, and on a CPU it should also fit in the cache.
_SERIES_AT_ONCE = {"cpu": 32, "accelerator": 2048}
_MOST_NAMED = 8
UNCONVERGED = "Its chains diverged or did not converge, even when run longer."


def are_independent(model: Model) -> bool:
    """Whether there are several sites, and each has its own value of every parameter."""
    entries = model.space.entries
    if model.auxiliary:
        # Their law sees every site's parameters at once.
        return False
    return (model.num_sites or 1) > 1 and bool(entries) and all(e.by_site for e in entries)


class Separately(Method):
    """A Markov chain method, tuned and run for each site on its own."""

    method: ChainMethod

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method.name

    def example(self, problem: Problem) -> tuple[PyTree, Any]:
        model, first = problem.model, np.arange(1)
        rows, own = trees.take((problem.rows, model.own), first)
        return self.method.example(
            problem._replace(model=model.of_sites(first).with_own(own), rows=rows)
        )

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        sites = np.arange(len(problem.rows.t))
        sample, doubtful, failures = self.run_sites(problem, sites, draws, chains, key, context)
        if len(failures) == len(sites):
            raise next(iter(failures.values()))
        sample = dataclasses.replace(sample, doubts=unconverged(problem, doubtful))
        names = problem.data.sites or ()
        doubts = {names[site]: UNCONVERGED for site in doubtful}
        causes = {names[site]: str(error) for site, error in failures.items()}
        return series_table.noted(sample, doubt=doubts, failure=causes)

    def run_sites(
        self,
        problem: Problem,
        sites: Int[np.ndarray, " sites"],
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> tuple[Sample, Int[np.ndarray, " doubtful"], dict[int, ModelError]]:
        """The draws of some sites alone, those that stay in doubt, and why any has failed."""
        sizes, width = (draws or DRAWS, chains or CHAINS), _width(len(sites), context.mesh)
        sample = _Batch(self.method, sites, width, 1, context.mesh).run(
            problem, *sizes, key, context
        )
        found = SiteDiagnostics.of(sample.params, sample.states)
        failures = _causes(self.method, problem, sites[sample.settings["stuck"]], sizes[1], key)
        found.ignore(has_failed := np.isin(sites, list(failures)))
        doubtful = again = np.flatnonzero(_in_doubt(sample, found) & ~has_failed)
        partial_context, split = context.for_partial_runs(), np.zeros(0, int)
        for attempt, thinning in enumerate(_THINNINGS):
            if not len(doubtful):
                break
            context.progress.say(
                f"Running {len(doubtful)} of the {len(sites)} series again, longer."
            )
            batch = _Batch(
                self.method.more_thorough(), sites[doubtful], width, thinning, context.mesh
            )
            better = batch.run(
                problem, *sizes, jax.random.fold_in(key, 2**30 + attempt), partial_context
            )
            found_again = SiteDiagnostics.of(better.params, better.states)
            # Chains that agree by missing a mode are no better than those that disagreed about it.
            misses_mass = np.array(
                [_misses_mass(sample, better, *pair) for pair in enumerate(doubtful.tolist())]
            )
            drawn = trees.take((better.params, better.states), np.s_[:, :, ~misses_mass])
            series_table.overwrite(sample, doubtful[~misses_mass], *drawn)
            trees.overwrite(
                found,
                trees.take(found_again, np.s_[:, ~misses_mass]),
                np.s_[:, doubtful[~misses_mass]],
            )
            split = np.r_[split, doubtful[misses_mass]]
            doubtful = doubtful[_in_doubt(better, found_again) & ~misses_mass]
        settings = {"warmup": sample.settings["warmup"], "series_run_again": len(again)}
        sample = dataclasses.replace(sample, settings=settings, diagnostics=found.table())
        return sample, sites[np.union1d(doubtful, split)], failures


def _causes(
    method: ChainMethod, problem: Problem, stuck: np.ndarray, chains: int, key: PRNGKeyArray
) -> dict[int, ModelError]:
    """A batch cannot raise, so a site that no chain could explain starts alone, which does."""
    found = {}
    for site in stuck.tolist():
        try:
            method.start(labelled_site(problem, site), chains, key)
        except ModelError as error:
            found[site] = error
    return found


def _misses_mass(first: Sample, second: Sample, place: int, site: int) -> bool:
    earlier = trees.take(first.params, np.s_[:, :, site])
    return bool(missed_mass(earlier, trees.take(second.params, np.s_[:, :, place])))


def _width(count: int, mesh: Mesh | None) -> int:
    """How many series make one batch, so that the batches are of one size and nearly full."""
    platform = "cpu" if hardware.is_cpu() else "accelerator"
    batches = math.ceil(count / (_SERIES_AT_ONCE[platform] * meshes.size(mesh)))
    return meshes.round_up(math.ceil(count / batches), mesh)


class BatchState(NamedTuple):
    """The method's state for each batch of sites, and the sites that diverged after warm-up.

    A site is `stuck` if all its chains have ended a block where the data are impossible.
    """

    batches: list[PyTree]
    diverged: Bool[np.ndarray, " sites"]
    stuck: Any = False


class _Batch(ChainMethod):
    """`method` mapped over some sites, `width` at a time, keeping one draw in every `thinning`.

    Each site is a panel of one to the method. Its keys follow from its number, so its draws do not
    depend on how the sites are batched.
    """

    name: ClassVar[str] = "batch"

    method: ChainMethod
    sites: Int[np.ndarray, " sites"]
    width: int
    thinning: int
    mesh: Mesh | None = eqx.field(static=True)

    def _each(
        self, call: Callable, problem: Problem, states: Sequence[PyTree] | None, key: PRNGKeyArray
    ) -> list[PyTree]:
        """`call(one site's problem, its state, its key)`, batch by batch."""
        first_model, results = problem.model.of_sites(np.arange(1)), []

        def one(rows: PyTree, own: PyTree, state: PyTree, site: Any) -> PyTree:
            alone = problem._replace(model=first_model.with_own(own), rows=rows)
            return call(alone, state, random.keys_at(key, site))

        for number, first in enumerate(range(0, len(self.sites), self.width)):
            sites = self.sites.take(first + np.arange(self.width), mode="clip")
            rows, own = trees.take((problem.rows, problem.model.own), sites[:, None])
            given = rows, own, states and states[number], sites
            results.append(eqx.filter_vmap(one)(*meshes.spread(given, self.mesh)))
        return results

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> BatchState:
        def start(one: Problem, _: None, key: PRNGKeyArray) -> PyTree:
            return self.method.start(one, chains, key)

        return BatchState(self._each(start, problem, None, key), np.zeros(len(self.sites), bool))

    def windows(self) -> Sequence[int]:
        return self.method.windows()

    def warm(
        self, problem: Problem, state: BatchState, window: int, key: PRNGKeyArray
    ) -> BatchState:
        def warm(one: Problem, own: PyTree, key: PRNGKeyArray) -> PyTree:
            return self.method.warm(one, own, window, key)

        return state._replace(batches=self._each(warm, problem, state.batches, key))

    def draw(
        self, problem: Problem, state: BatchState, key: PRNGKeyArray
    ) -> tuple[BatchState, Draws]:
        (batches, diverged, stuck), blocks = state, []
        for part in range(self.thinning):
            results = self._each(self.method.draw, problem, batches, jax.random.fold_in(key, part))
            batches = [each for each, _ in results]
            block = self._by_site(meshes.to_host([block for _, block in results]))
            for values in block.stats.values():
                stuck = stuck | np.isneginf(values[-1].astype(float)).all(axis=0)
            if "diverging" in block.stats:
                diverged = diverged | block.stats["diverging"].any(axis=(0, 1))
            blocks.append(block._replace(stats={}))
        kept = jax.tree.map(lambda x: x[:: self.thinning].copy(), trees.concatenate(blocks))
        return BatchState(batches, diverged, stuck), kept

    def _by_site(self, batches: list[Draws]) -> Draws:
        """Leaves `(draws, chains, sites, ...)`."""

        params, states, stats = trees.take(trees.concatenate(batches), slice(len(self.sites)))
        stats = {name: np.moveaxis(values, 0, 2) for name, values in stats.items()}
        return Draws(by_site(params), by_site(states), stats)

    def review(self, state: Any, stats: dict[str, np.ndarray]) -> tuple[dict[str, Any], list[str]]:
        return {
            name: np.flatnonzero(getattr(state, name)).tolist() for name in ("diverged", "stuck")
        }, []

    def spread(self, state: Any, mesh: Mesh) -> PyTree:
        return state

    def num_chains(self, chains: int | None, mesh: Mesh | None) -> int:
        return chains or CHAINS


def labelled_site(problem: Problem, site: int) -> Problem:
    """One site's problem with its own table, so that an error can name the site and the datum."""
    return prepare(problem.model, problem.data.of_sites([site]))


def _in_doubt(sample: Sample, found: SiteDiagnostics) -> Bool[np.ndarray, " sites"]:
    doubtful = found.unsettled(math.prod(jax.tree.leaves(sample.states)[0].shape[:2]))
    doubtful[sample.settings["diverged"]] = True
    return doubtful


def listed(problem: Problem, sites: Sequence[int] | np.ndarray) -> tuple[str, str]:
    """How many of the series these are, and the first few of their names."""
    names = np.array(problem.data.sites)[sites]
    some = ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
    return f"{len(names)} of the {len(problem.rows.t)} series", some


def unconverged(problem: Problem, doubtful: np.ndarray) -> tuple[str, ...]:
    """The doubt about series whose chains failed at every try, if there are any."""
    if not len(doubtful):
        return ()
    count, names = listed(problem, doubtful)
    return (
        f"{count} diverged or did not converge, even when run up to {_THINNINGS[-1]} times as "
        f"long: {names}. They may have several modes. Fit those one at a time to see why, or ask "
        "for more draws.",
    )
