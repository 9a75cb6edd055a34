"""Fits `models.automatic` by importance sampling, with candidates that the series share.

It adapts the candidates to a sample of the table (population Monte Carlo; Cappe et al. 2004), and
learns the prior from the same sample. Then it runs every series, in groups that share their gains.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.sites import learned_prior
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian import shared_gains
from ssm_jax.filters.gaussian.shared_gains import Design, Gains, Series, System
from ssm_jax.fitting.independent import candidate_proposal, series_table
from ssm_jax.fitting.independent.candidate_proposal import Draws, Proposal
from ssm_jax.fitting.independent.gain_groups import Panel, Sites
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.importance import if_precise
from ssm_jax.fitting.methods.method import Method
from ssm_jax.models.time_series.unobserved_components import BoxCoxError, UnobservedComponents
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics import mesh as meshes
from ssm_jax.numerics.compile import jit, jit_unoptimised
from ssm_jax.samplers.importance import engine, shared_candidates
from ssm_jax.samplers.importance.shared_candidates import Candidates, Drawn
from ssm_jax.storage.draws import Sample

_CHAINS, _DRAWS = 4, 250
# The candidates for each draw, and the most numbers that their gains may hold at the usual draws.
_CANDIDATES, _LEAST_CANDIDATES, _MOST_GAINS = 2048, 256, 2**23
_ROUNDS, _SAMPLE_ROWS, _LEAST_TO_LEARN = 3, 12_000, 8
_MOST_PATH_BYTES = 200e6
_SERIES_IN_A_CALL, _SERIES_IN_A_SAVE = {"cpu": 16, "accelerator": 256}, 256
_FAILURE = "No value of the parameters gives its values a finite likelihood."


def serves(model: Model) -> bool:
    """Whether a model is as `models.automatic` made it."""
    kinds = [type(model.process), *map(type, model.observations.values())]
    is_separate = model.sites == "separate" or not model.num_sites
    is_whole = kinds == [UnobservedComponents, BoxCoxError] and "sigma" in model.space.names
    return is_whole and is_separate and not model.auxiliary


class SharedImportance(Method):
    """Unless it `keeps_paths`, and they fit in 200 MB, each path is cut to its last row."""

    name: ClassVar[str] = "shared_importance"

    keeps_paths: bool = True

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        shape, panel = (chains or _CHAINS, draws or _DRAWS), Panel(problem)
        numbers = len(panel.lengths) * len(problem.data) * problem.traits.state_size
        path_bytes = math.prod(shape) * numbers * jnp.result_type(float).itemsize
        keeps_paths = self.keeps_paths and path_bytes <= _MOST_PATH_BYTES
        if self.keeps_paths and not keeps_paths:
            context.progress.say("The paths would be large, so only the last states are kept.")
        runner = _Runner(panel, _count(panel, math.prod(shape)), context.mesh)
        partial = context.for_partial_runs()
        proposal: Proposal = partial.repeat(
            "Adapting", _ROUNDS, functools.partial(runner.adapted, key), runner.first_proposal()
        )
        candidates = runner.candidates(proposal, random.keys_at(key, _ROUNDS))[1]
        settings = shape, len(problem.model.process.angles), keeps_paths  # type: ignore[attr-defined]
        whole: Any = None
        done = 0
        for groups in panel.batches(_SERIES_IN_A_SAVE):
            context.progress.reach("Series", done, len(panel.lengths))
            work = functools.partial(runner.drawn, candidates, groups, key, settings)
            found: Any = partial.repeat(None, 1, lambda *_, work=work: work(), None)  # type: ignore[misc]
            for sites, drawn in found:
                whole = whole or jax.tree.map(
                    lambda x: np.empty((len(panel.lengths), *x.shape[1:]), x.dtype), drawn
                )
                trees.overwrite(whole, drawn, sites)
                done += len(sites)
        sample = _sample(problem, whole, keeps_paths)
        if runner.learns:
            learned = {name: x.tolist() for name, x in runner.by_name(proposal.prior).items()}
            sample.settings[learned_prior.SETTING] = learned
        return sample


def _count(panel: Panel, draws: int) -> int:
    """The number of candidates: a power of 2, which grows with the draws that are asked for."""
    affordable = np.clip(_MOST_GAINS / (panel.rows * panel.size), _LEAST_CANDIDATES, _CANDIDATES)
    return 2 ** int(math.log2(affordable * max(draws / (_CHAINS * _DRAWS), 1)))


@dataclasses.dataclass(frozen=True)
class _Runner:
    panel: Panel
    count: int
    mesh: Mesh | None

    @functools.cached_property
    def _models(self) -> dict[bool, Model]:
        """That of one series which is sparse and of one which is not, if there are such."""
        kinds, sites = np.unique(self.panel.is_sparse, return_index=True)
        return {bool(k): self.panel.model_at(site) for k, site in zip(kinds, sites, strict=True)}

    @functools.cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the parameters that candidates hold, at one site."""
        entries = next(iter(self._models.values())).space.entries
        return {entry.name: entry.prior.shape() for entry in entries if entry.name != "sigma"}  # type: ignore[union-attr]

    @functools.cached_property
    def _sample(self) -> Sites:
        return self.panel.sample(_SAMPLE_ROWS, _LEAST_TO_LEARN)

    @functools.cached_property
    def _width(self) -> int:
        """The series in a call. A group that is smaller is padded, which only a CPU can skip."""
        count, devices = len(self.panel.lengths), meshes.size(self.mesh)
        if count == 1:
            return 1
        if hardware.is_cpu():
            return _SERIES_IN_A_CALL["cpu"] * devices
        usual = count / len(self.panel.groups(np.arange(count), by_length=True))
        return (
            hardware.series_in_a_call(usual / devices, _SERIES_IN_A_CALL["accelerator"]) * devices
        )

    @property
    def learns(self) -> bool:
        return len(self._sample) >= _LEAST_TO_LEARN and not self.panel.problem.model.learned_shares

    def by_name(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """An array whose first axis runs over the parameters' numbers, split among them."""
        parts = trees.split(numbers, [math.prod(shape) for shape in self._shapes.values()])
        return {n: x.reshape(*s, -1) for (n, s), x in zip(self._shapes.items(), parts, strict=True)}

    def first_proposal(self) -> Proposal:
        known, even = self.panel.problem.model.learned_shares or {}, learned_prior.even_shares
        parts = [known.get(name, even(shape)) for name, shape in self._shapes.items()]
        shares = np.vstack([part.reshape(-1, learned_prior.COMPONENTS) for part in parts])
        return Proposal.plain(shares)

    def candidates(
        self, proposal: Proposal, key: PRNGKeyArray
    ) -> tuple[Draws, dict[bool, Candidates]]:
        """The draws, and what they stand for in a series that is sparse or not."""
        drawn, found = candidate_proposal.draw(proposal, self.count, key), {}
        for kind, model in self._models.items():
            found[kind] = Candidates(
                *_at_levels(model, self.by_name(drawn.levels)), drawn.log_ratio
            )
        return drawn, found

    def adapted(self, key: PRNGKeyArray, number: int, proposal: Proposal) -> Proposal:
        """One round: weigh fresh candidates on the sample, and fit the proposal to them."""
        drawn, candidates = self.candidates(proposal, random.keys_at(key, number))
        found = [
            part
            for group in self.panel.groups(self._sample, by_length=False)
            for _, part in self._over(_weigh, candidates, group, key, ())
        ]
        likelihoods = np.concatenate(found).astype(float)
        return candidate_proposal.adapted(proposal, drawn, likelihoods, self.learns)

    def drawn(
        self,
        candidates: dict[bool, Candidates],
        groups: list[Sites],
        key: PRNGKeyArray,
        settings: tuple,
    ) -> list[tuple[Sites, Drawn]]:
        return [each for g in groups for each in self._over(_draw, candidates, g, key, settings)]

    def _over(
        self,
        program: Callable,
        by_kind: dict[bool, Candidates],
        group: Sites,
        key: PRNGKeyArray,
        settings: tuple,
    ) -> list[tuple[Sites, Any]]:
        """For a group, each call's series and results. All calls are made before any is fetched."""
        panel, design, width = self.panel, self.panel.design(group), self._width
        candidates = by_kind[panel.is_sparse[group[0]]]
        gains, calls, real = _gains(candidates.system, design), [], []
        for is_rounded in (False, True):
            alike = np.flatnonzero(panel.is_rounded[group] == is_rounded)
            for places in (alike[first : first + width] for first in range(0, len(alike), width)):
                sites = group[places.take(np.arange(width), mode="clip")]
                # By its name, so that a series' draws do not depend on its place in the table.
                seeds = np.array(
                    [zlib.crc32(panel.names[site].encode()) for site in sites], np.uint32
                )
                words = jax.random.key_data(random.keys_at(key, seeds))
                each = panel.series(sites), words, np.arange(width) < len(places)
                calls.append(
                    program(candidates, gains, design, each, is_rounded, settings, self.mesh)
                )
                real.append(group[places])
        pairs = zip(real, meshes.to_host(calls), strict=True)
        return [(sites, trees.take(found, slice(len(sites)))) for sites, found in pairs]


@jit_unoptimised
def _at_levels(model: Model, levels: Params) -> tuple[Params, System]:
    priors: dict[str, Any] = {entry.name: entry.prior for entry in model.space.entries}

    def one(levels: Params) -> tuple[Params, System]:
        params = {name: priors[name].icdf(level) for name, level in levels.items()}
        return params, System.of(model.with_params(params | {"sigma": jnp.ones(())}))

    return jax.vmap(one, -1, (0, -1))(levels)


_gains = jit(shared_gains.gains_of)


def _each_series(
    function: Callable, each: tuple[Series, Array, Array], mesh: Mesh | None
) -> PyTree:
    """A CPU skips the series that only fill up a call."""

    @jax.jit
    def one(series: Series, words: Array, _: Array) -> PyTree:
        return function(series, jax.random.wrap_key_data(words, impl="threefry2x32"))

    over = functools.partial(engine.over_real_series, one, lambda *own: own[2])
    return meshes.in_blocks(over, mesh)(*each)


@jit
def _weigh(
    candidates: Candidates,
    gains: Gains,
    design: Design,
    each: tuple,
    is_rounded: bool,
    _: tuple,
    mesh: Mesh | None,
) -> Array:
    def one(series: Series, _: PRNGKeyArray) -> Array:
        return shared_candidates.log_likelihoods(
            candidates.system, gains, design, series, is_rounded
        )

    return _each_series(one, each, mesh)


@jit
def _draw(
    candidates: Candidates,
    gains: Gains,
    design: Design,
    each: tuple,
    is_rounded: bool,
    settings: tuple,
    mesh: Mesh | None,
) -> Drawn:
    (chains, draws), waves, keeps_paths = settings
    sizes = {"draws": chains * draws, "waves": waves, "keeps_paths": keeps_paths}

    def by_chain(x: Array) -> Array:
        # Dealt out in turn, as the draws are sorted by their candidates.
        return x.reshape(draws, chains, *x.shape[1:]).swapaxes(0, 1)

    def one(series: Series, key: PRNGKeyArray) -> Drawn:
        given = candidates, gains, design, series, key
        found = shared_candidates.draw(*given, **sizes, is_rounded=is_rounded)
        params, states = jax.tree.map(by_chain, (found.params, found.states))
        return found._replace(params=params, states=states)

    return _each_series(one, each, mesh)


def _sample(problem: Problem, found: Drawn, keeps_paths: bool) -> Sample:
    data = problem.data
    drawn, states = jax.tree.map(
        lambda x: np.moveaxis(x, 0, 2) if data.sites else x[0],
        (found.params, trees.take(found.states, np.s_[:, :, :, : len(data)])),
    )
    is_lost, sizes = (
        ~np.isfinite(found.log_evidence),
        np.minimum(found.effective_size, found.distinct),
    )
    if is_lost.all():
        raise ModelError(_FAILURE)
    settings = {"effective_draws": sizes.tolist() if data.sites else float(sizes[0])}
    errors = np.sqrt(1 / found.effective_size + 1 / found.distinct)[~is_lost]
    evidence = if_precise(float(found.log_evidence[~is_lost].sum(dtype=float)), math.hypot(*errors))
    sample = Sample(drawn, states, {}, settings, **evidence)
    sample = dataclasses.replace(sample, is_judged=True, has_paths=keeps_paths)
    if not data.sites:
        return sample
    names = np.array(data.sites, object)
    return series_table.noted(
        sample,
        log_evidence=dict(zip(names[~is_lost], found.log_evidence[~is_lost].tolist(), strict=True)),
        log_evidence_se=dict(zip(names[~is_lost], errors.tolist(), strict=True)),
        failure=dict.fromkeys(names[is_lost], _FAILURE),
    )
