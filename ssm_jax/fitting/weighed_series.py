"""Many series that share no parameter, each fitted by importance sampling in its turn."""

import dataclasses
import math
import zlib
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, ModelError, Option
from ssm_jax.fitting import automatic, by_series, series
from ssm_jax.numerics import random, trees
from ssm_jax.samplers.convergence import SiteDiagnostics, missed_mass
from ssm_jax.samplers.gradient.target import path_like
from ssm_jax.samplers.importance.adaptive import Lost
from ssm_jax.samplers.importance.importance import Importance
from ssm_jax.samplers.importance.verdict import if_precise
from ssm_jax.samplers.importance.weigher import padded_length
from ssm_jax.samplers.job import Job
from ssm_jax.samplers.method import Method
from ssm_jax.samplers.start import find_starts
from ssm_jax.storage.draws import Draws, Sample, Stage, by_chain

_DOING = "Compiling, then series"
# A checkpoint writes the draws of each group of series once.
_GROUP = 64
# Compiling for another number of rows takes about as long as fitting this many more rows.
_ROWS_FOR_A_PROGRAM = 4000


class _Site(NamedTuple):
    """One series' draws, unless it was lost.

    Attributes:
        fault: Why they fell short, and `remedy` the method that it then needs.
        failure: Why no method can fit it.
    """

    params: dict[str, np.ndarray] | None
    states: list[np.ndarray] | None
    remedy: str | None = None
    fault: str | None = None
    failure: str | None = None
    effective_draws: float = 0.0
    log_evidence: float = math.nan
    log_evidence_se: float = math.inf


class InTurn(Method):
    """`method` for each site. With none, as in `"auto"`, those that fall short go on by chains.

    If it `spares_the_rest`, a series that cannot be fitted is noted, and has NaN for its draws.
    """

    name: ClassVar[str] = Importance.name

    method: Importance | None
    spares_the_rest: bool = True

    def run(
        self, problem: Problem, draws: int | None, chains: int | None, key: PRNGKeyArray, job: Job
    ) -> Sample:
        sizes, names = (draws or series.DRAWS, chains or series.CHAINS), problem.data.sites or ()
        lengths, aside = _shared_lengths(problem.data.lengths), job.aside()
        sites: list[_Site] = []

        def one_more(_: int, group: list[_Site]) -> list[_Site]:
            job.progress.reach(_DOING, site := len(sites) + len(group), len(names))
            return [*group, self._one(problem, site, lengths[site], sizes, key, Job(mesh=job.mesh))]

        while left := len(names) - len(sites):
            sites += aside.repeat(None, min(_GROUP, left), one_more, [])
        if all(site.failure for site in sites):
            raise ModelError(sites[0].failure)
        block = _joined(problem, sites, sizes)
        sites = [site._replace(params=None, states=None) for site in sites]
        sample = _sample(problem, sites, block)
        # This offers the draws to Ctrl-C and to `ssm.load`, unless some are still to come.
        if all(site.effective_draws for site in sites):
            job.loop(lambda: Stage(None, (block,), True), lambda stage: stage, lambda _: sample)
        if self.method is None and any(site.remedy for site in sites):
            sample = _by_chains(problem, sample, sites, sizes, key, job)
        found = SiteDiagnostics.of(sample.params, sample.states)
        for leaf in jax.tree.leaves(found):
            leaf[2, [bool(site.failure) for site in sites]] = False
        return dataclasses.replace(sample, diagnostics=found.table())

    def _one(
        self,
        problem: Problem,
        site: int,
        length: int,
        sizes: tuple[int, int],
        key: PRNGKeyArray,
        job: Job,
    ) -> _Site:
        assert problem.data.sites is not None
        alone = problem._replace(
            model=problem.model.of_sites(np.array([site])),
            rows=trees.take(problem.rows, np.s_[site : site + 1, :length]),
        )
        # By its name, so that its draws do not depend on its place in the table.
        own_key = random.keys_at(key, zlib.crc32(problem.data.sites[site].encode()) >> 1)
        given = alone, *sizes, own_key, job
        try:
            judged = self.method.judged(*given) if self.method else automatic.tried(*given)[0]
        except Lost:
            judged = None
        if judged is None:
            return self._lost(problem, site, key)
        sample, verdict, _ = judged
        evidence = sample.log_evidence, sample.log_evidence_se
        return _Site(
            sample.params,
            jax.tree.leaves(sample.states),
            verdict.remedy if verdict.fault else None,
            verdict.fault,
            None,
            verdict.effective_draws,
            *(() if None in evidence else evidence),  # type: ignore[arg-type]
        )

    def _lost(self, problem: Problem, site: int, key: PRNGKeyArray) -> _Site:
        try:
            # The search names the datum, if that is what is impossible.
            find_starts(series.labelled_site(problem, site), 1, key)
            if self.method:
                raise Lost
        except ModelError as error:
            if not self.spares_the_rest:
                raise
            return _Site(None, None, failure=str(error))
        return _Site(None, None, "hmc")


def _shared_lengths(lengths: Sequence[int]) -> list[int]:
    """The rows that each series is run over: its own, or more if that spares a compilation."""
    own = np.array([padded_length(length) for length in lengths])
    shared, longer = np.empty_like(own), max(lengths)
    for length in np.unique(own)[::-1]:
        if np.sum(own <= length) * (longer - length) > _ROWS_FOR_A_PROGRAM:
            longer = length
        shared[own == length] = longer
    return shared.tolist()


def _sample(problem: Problem, sites: list[_Site], block: Draws) -> Sample:
    settings = {
        "parameterisation": "marginal",
        "effective_draws": [site.effective_draws for site in sites],
        "series_run_again": 0,
    }
    named = dict(zip(problem.data.sites or (), sites, strict=True))
    fitted = {name: site for name, site in named.items() if not site.failure}
    error = math.hypot(*(site.log_evidence_se for site in fitted.values()))
    evidence = if_precise(sum(site.log_evidence for site in fitted.values()), error)
    return by_series.noted(
        Sample(*by_chain([block]), settings, _fell_short(problem, sites), **evidence),
        log_evidence={name: site.log_evidence for name, site in fitted.items() if not site.remedy},
        doubt={
            n: f"Importance sampling fell short: {s.fault}." for n, s in named.items() if s.fault
        },
        failure={name: site.failure for name, site in named.items() if site.failure},
    )


def _joined(problem: Problem, sites: list[_Site], sizes: tuple[int, int]) -> Draws:
    """One block of every site's draws, with NaN for those that have none."""
    like, structure = jax.tree.flatten(path_like(problem.model, problem.rows))
    params = {
        name: np.full((*sizes, *shape), np.nan, jnp.result_type(float))
        for name, shape in problem.model.space.shapes.items()
    }
    states = [
        np.full((*sizes, *leaf.shape), np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype)
        for leaf in like
    ]
    for number, site in enumerate(sites):
        if site.params:
            own = jax.tree.map(lambda x: x[:, :, 0].swapaxes(0, 1), (site.params, site.states))
            # Rows that only pad a series repeat its last state.
            rows = np.minimum(np.arange(len(problem.data)), own[1][0].shape[2] - 1)
            own = own[0], trees.take(own[1], np.s_[:, :, rows])
            series.overwrite((params, states), own, np.s_[:, :, number])
    return Draws(params, jax.tree.unflatten(structure, states), {})


def _fell_short(problem: Problem, sites: list[_Site]) -> tuple[str, ...]:
    if not (short := [number for number, site in enumerate(sites) if site.remedy]):
        return ()
    count, names = series.listed(problem, short)
    said = f"Importance sampling fell short on {count}, whose draws may be wrong: {names}."
    return (Message(said, " Fit with ", Option("method", "auto"), ", which goes on by chains."),)


def _by_chains(
    problem: Problem,
    sample: Sample,
    sites: list[_Site],
    sizes: tuple[int, int],
    key: PRNGKeyArray,
    job: Job,
) -> Sample:
    """The sample, with the series that fell short drawn again."""
    doubtful, missed, supported = np.empty(0, int), [], list(sample.settings["effective_draws"])
    names, methods, doubts = np.array(problem.data.sites), {}, {}
    aside, key = job.aside(), jax.random.fold_in(key, 2**30)
    for remedy in sorted({site.remedy for site in sites if site.remedy}):
        short = np.flatnonzero([site.remedy == remedy for site in sites])
        method, count = automatic.chains_for(problem, remedy)[0], series.listed(problem, short)[0]
        job.progress.say(f'Importance sampling fell short on {count}. Going on by "{method.name}".')
        again, failed = series.Separately(method).run_sites(problem, short, *sizes, key, aside)
        for place, site in enumerate(short.tolist()):
            old = trees.take(sample.params, np.s_[:, :, site])
            new = trees.take(again.params, np.s_[:, :, place])
            if doubt := missed_mass(old, new):
                missed.append(Message(f"Series {names[site]}: ", doubt))
                doubts[str(names[site])] = str(doubt)
            supported[site], methods[str(names[site])] = float(math.prod(sizes)), method.name
        drawn = (sample.params, sample.states), (again.params, again.states)
        series.overwrite(*drawn, np.s_[:, :, short])
        doubtful = np.union1d(doubtful, failed)
    again_count = sum(site.remedy is not None for site in sites)
    settings = sample.settings | {"effective_draws": supported, "series_run_again": again_count}
    said = (*series.unconverged(problem, doubtful), *missed)
    doubts |= dict.fromkeys(names[doubtful].tolist(), series.UNCONVERGED)
    sample = Sample(sample.params, sample.states, {}, settings, said)
    return by_series.noted(sample, method=methods, doubt=doubts)
