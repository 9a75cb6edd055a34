"""Many series that share no parameter, each fitted by importance sampling in its turn."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, Option
from ssm_jax.fitting import automatic, series
from ssm_jax.numerics import random, trees
from ssm_jax.samplers.convergence import SiteDiagnostics, missed_mass
from ssm_jax.samplers.gradient.target import path_like
from ssm_jax.samplers.importance.adaptive import Lost
from ssm_jax.samplers.importance.importance import Importance
from ssm_jax.samplers.importance.verdict import if_precise
from ssm_jax.samplers.job import Job
from ssm_jax.samplers.method import Method
from ssm_jax.samplers.start import find_starts
from ssm_jax.storage.draws import Draws, Sample, Stage, by_chain

_DOING = "Compiling, then series"


class _Site(NamedTuple):
    """One series' draws, unless it was lost, and the method that it needs if they fell short."""

    params: dict[str, np.ndarray] | None
    states: list[np.ndarray] | None
    remedy: str | None
    effective_draws: float = 0.0
    log_evidence: float = math.nan
    log_evidence_se: float = math.inf


class InTurn(Method):
    """`method` for each site. With none, as in `"auto"`, those that fall short go on by chains."""

    name: ClassVar[str] = Importance.name

    method: Importance | None

    def run(
        self, problem: Problem, draws: int | None, chains: int | None, key: PRNGKeyArray, job: Job
    ) -> Sample:
        sizes, count = (draws or series.DRAWS, chains or series.CHAINS), len(problem.rows.t)
        sites: list[_Site] = []

        def advance(stage: Stage) -> Stage:
            done = stage.state
            job.progress.reach(_DOING, len(done), count)
            done = [
                *done,
                self._one(problem, len(done), sizes, key, Job(mesh=job.mesh)),
            ]
            if len(done) < count:
                return Stage(done)
            # A series that was lost has no draws to show until chains have found some.
            blocks = (_joined(problem, done, sizes),) if all(site.params for site in done) else ()
            kept = [site._replace(params=None, states=None) for site in done] if blocks else done
            return Stage(kept, blocks, True)

        def conclude(stage: Stage) -> Sample:
            sites[:] = stage.state
            drawn = by_chain(stage.blocks or [_joined(problem, sites, sizes)])
            settings = {
                "parameterisation": "marginal",
                "effective_draws": [site.effective_draws for site in sites],
                "series_run_again": 0,
            }
            errors = [site.log_evidence_se for site in sites]
            evidence = if_precise(sum(site.log_evidence for site in sites), math.hypot(*errors))
            return Sample(*drawn, settings, _fell_short(problem, sites), **evidence)

        sample = job.loop(lambda: Stage([]), advance, conclude)
        if self.method is None and any(site.remedy for site in sites):
            sample = _by_chains(problem, sample, sites, sizes, key, job)
        table = SiteDiagnostics.of(sample.params, sample.states).table()
        return dataclasses.replace(sample, diagnostics=table)

    def _one(
        self, problem: Problem, site: int, sizes: tuple[int, int], key: PRNGKeyArray, job: Job
    ) -> _Site:
        alone = problem._replace(
            model=problem.model.with_sites(1), rows=trees.take(problem.rows, np.s_[site : site + 1])
        )
        given = alone, *sizes, random.keys_at(key, site), job
        try:
            judged = self.method.judged(*given) if self.method else automatic.tried(*given)[0]
        except Lost:
            find_starts(series.labelled_site(problem, site), 1, key)
            raise
        if judged is None:
            return _Site(None, None, "hmc")
        sample, verdict, _ = judged
        evidence = sample.log_evidence, sample.log_evidence_se
        return _Site(
            sample.params,
            jax.tree.leaves(sample.states),
            verdict.remedy if verdict.fault else None,
            verdict.effective_draws,
            *(() if None in evidence else evidence),  # type: ignore[arg-type]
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
                missed.append(Message(f"Series {series.listed(problem, [site])[1]}: ", doubt))
            supported[site] = float(math.prod(sizes))
        drawn = (sample.params, sample.states), (again.params, again.states)
        series.overwrite(*drawn, np.s_[:, :, short])
        doubtful = np.union1d(doubtful, failed)
    again_count = sum(site.remedy is not None for site in sites)
    settings = sample.settings | {"effective_draws": supported, "series_run_again": again_count}
    doubts = (*series.unconverged(problem, doubtful), *missed)
    return Sample(sample.params, sample.states, {}, settings, doubts)
