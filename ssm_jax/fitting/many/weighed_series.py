"""Many series that share no parameter, each fitted by importance sampling."""

import contextlib
import dataclasses
import functools
import itertools
import math
import zlib
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, ModelError, Option
from ssm_jax.filters.discrete.finite_states import is_finite
from ssm_jax.fitting import automatic
from ssm_jax.fitting.many import by_series, series, slots
from ssm_jax.numerics import random, trees
from ssm_jax.samplers.convergence import SiteDiagnostics, missed_mass
from ssm_jax.samplers.gradient.target import path_like
from ssm_jax.samplers.importance import adaptive
from ssm_jax.samplers.importance.adaptive import Lost
from ssm_jax.samplers.importance.importance import FEW_PARAMETERS, Importance
from ssm_jax.samplers.importance.verdict import Judged, if_precise
from ssm_jax.samplers.importance.weigher import Weigher
from ssm_jax.samplers.job import Job
from ssm_jax.samplers.method import Method
from ssm_jax.samplers.start import find_starts
from ssm_jax.storage.draws import Draws, Sample, Stage

_DOING = "Compiling, then series"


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
    Unless it `keeps_paths`, each path is cut to its last row.
    """

    name: ClassVar[str] = Importance.name

    method: Importance | None
    spares_the_rest: bool = True
    keeps_paths: bool = True

    def run(
        self, problem: Problem, draws: int | None, chains: int | None, key: PRNGKeyArray, job: Job
    ) -> Sample:
        sizes, names = (chains or series.CHAINS, draws or series.DRAWS), problem.data.sites or ()
        aside, sites = job.aside(), [_Site(None, None)] * len(names)
        whole = _blank(problem, sizes, len(problem.data) if self.keeps_paths else 1)
        for number, group in enumerate(groups := _groups(problem.data.lengths, job.mesh)):
            job.progress.reach(_DOING, sum(map(len, groups[:number])), len(names))
            # A checkpoint writes the draws of each group once.
            fit_group = functools.partial(self._group, problem, group, sizes, key, job.mesh)
            fitted: list[_Site] = aside.repeat(None, 1, lambda *_, fit=fit_group: fit(), [])
            for place, site in zip(group, fitted, strict=True):
                _put(whole, place, site)
                sites[place] = site._replace(params=None, states=None)
        sample = _sample(problem, sites, whole)
        # This offers the draws to Ctrl-C and to `ssm.load`, unless some are still to come.
        if self.keeps_paths and all(site.effective_draws for site in sites):
            block = jax.tree.map(lambda x: x.swapaxes(0, 1), whole)
            job.loop(lambda: Stage(None, (block,), True), lambda stage: stage, lambda _: sample)
        if self.method is None and any(site.remedy for site in sites):
            sample = _by_chains(problem, sample, sites, sizes, key, job, self.spares_the_rest)
        failures = sample.settings[by_series.SETTING]["failure"]
        if len(failures) == len(names):
            raise ModelError(failures[names[0]])
        found = SiteDiagnostics.of(sample.params, sample.states)
        found.ignore(np.isin(names, list(failures)))
        return dataclasses.replace(sample, diagnostics=found.table())

    def _group(
        self,
        problem: Problem,
        group: list[int],
        sizes: tuple[int, int],
        key: PRNGKeyArray,
        mesh: Mesh | None,
    ) -> list[_Site]:
        model, names = problem.model, problem.data.sites or ()
        words = np.asarray(jax.random.key_data(key))
        particles = self.method.num_particles if self.method else None

        def seed_of(site: int) -> np.ndarray:
            # By its name, so that its draws do not depend on its place in the table.
            return np.r_[words, np.uint32(zlib.crc32(names[site].encode()))]

        def in_slots(site: int, weigher: Weigher) -> _Site | None:
            seed = seed_of(site)
            judged = None if particles else adaptive.briskly(model, weigher, sizes, seed)
            with contextlib.suppress(Lost):
                judged = judged or adaptive.thoroughly(
                    model, weigher, particles, sizes, seed, Job()
                )
            return judged and self._site(judged)

        def alone(site: int) -> _Site | None:
            rows = slots.rows_for(problem.data.lengths[site], len(problem.data))
            own = problem._replace(
                model=model.of_sites(np.array([site])),
                rows=trees.take(problem.rows, np.s_[site : site + 1, :rows]),
            )
            given = *sizes[::-1], random.keys_at(key, seed_of(site)[-1] >> 1), Job(mesh=mesh)
            with contextlib.suppress(Lost):
                return self._site((self.method or Importance()).judged(own, *given))
            return None

        try:
            if is_finite(model) or model.space.size > FEW_PARAMETERS * len(names):
                found = list(map(alone, group))
            else:
                found = slots.for_each(problem, group, in_slots, mesh)
        except (NotImplementedError, TypeError) as error:
            if self.method or not automatic.lacks_second_derivatives(error):
                raise
            return [_Site(None, None, "hmc")] * len(group)
        return [
            own or self._lost(problem, site, key) for site, own in zip(group, found, strict=True)
        ]

    def _site(self, judged: Judged) -> _Site:
        sample, verdict, _ = judged
        evidence = sample.log_evidence, sample.log_evidence_se
        kept = np.s_[:] if self.keeps_paths else [-1]
        return _Site(
            sample.params,
            [leaf[:, :, :, kept] for leaf in jax.tree.leaves(sample.states)],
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


def _groups(lengths: Sequence[int], mesh: Mesh | None) -> list[list[int]]:
    """Series of like lengths, shortest first."""
    size, longest = slots.group_size(mesh), max(lengths)
    order = sorted(range(len(lengths)), key=lengths.__getitem__)
    alike = itertools.groupby(order, lambda site: slots.rows_for(lengths[site], longest))
    runs = [list(run) for _, run in alike]
    return [run[first : first + size] for run in runs for first in range(0, len(run), size)]


def _sample(problem: Problem, sites: list[_Site], whole: Draws) -> Sample:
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
        Sample(*whole, settings, _fell_short(problem, sites), **evidence),
        log_evidence={name: site.log_evidence for name, site in fitted.items() if not site.remedy},
        log_evidence_se={name: site.log_evidence_se for name, site in fitted.items()},
        doubt={
            n: f"Importance sampling fell short: {s.fault}." for n, s in named.items() if s.fault
        },
        failure={name: site.failure for name, site in named.items() if site.failure},
    )


def _blank(problem: Problem, sizes: tuple[int, int], rows: int) -> Draws:
    """Room for every site's draws, by chain. A site that gets none has NaN."""

    def path(leaf: Any) -> np.ndarray:
        shape = *sizes, leaf.shape[0], rows, *leaf.shape[2:]
        return np.full(shape, np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype)

    params = {
        name: np.full((*sizes, *shape), np.nan, jnp.result_type(float))
        for name, shape in problem.model.space.shapes.items()
    }
    return Draws(params, jax.tree.map(path, path_like(problem.model, problem.rows)), {})


def _put(whole: Draws, place: int, site: _Site) -> None:
    if site.params is None or site.states is None:
        return
    series.overwrite(whole.params, site.params, np.s_[:, :, place : place + 1])
    for paths, own in zip(jax.tree.leaves(whole.states), site.states, strict=True):
        rows = min(own.shape[3], paths.shape[3])
        paths[:, :, place, :rows] = own[:, :, 0, :rows]
        # Rows that only pad a series repeat its last state.
        paths[:, :, place, rows:] = own[:, :, 0, -1:]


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
    spares_the_rest: bool,
) -> Sample:
    """The sample, with the series that fell short drawn again."""
    doubtful, missed, supported = np.empty(0, int), [], list(sample.settings["effective_draws"])
    names, methods, doubts = np.array(problem.data.sites), {}, {}
    failures = dict(sample.settings[by_series.SETTING]["failure"])
    aside, key = job.aside(), jax.random.fold_in(key, 2**30)
    for remedy in sorted({site.remedy for site in sites if site.remedy}):
        short = np.flatnonzero([site.remedy == remedy for site in sites])
        method, count = automatic.chains_for(problem, remedy)[0], series.listed(problem, short)[0]
        job.progress.say(f'Importance sampling fell short on {count}. Going on by "{method.name}".')
        again, failed, lost = series.Separately(method).run_sites(
            problem, short, *sizes[::-1], key, aside
        )
        if lost and not spares_the_rest:
            raise next(iter(lost.values()))
        failures |= {str(names[site]): str(error) for site, error in lost.items()}
        for place, site in enumerate(short.tolist()):
            if site in lost:
                continue
            old = trees.take(sample.params, np.s_[:, :, site])
            new = trees.take(again.params, np.s_[:, :, place])
            if doubt := missed_mass(old, new):
                missed.append(Message(f"Series {names[site]}: ", doubt))
                doubts[str(names[site])] = str(doubt)
            supported[site], methods[str(names[site])] = float(math.prod(sizes)), method.name
        rows = jax.tree.leaves(sample.states)[0].shape[3]
        paths = trees.take(again.states, np.s_[:, :, :, -rows:])
        drawn = (sample.params, sample.states), (again.params, paths)
        series.overwrite(*drawn, np.s_[:, :, short])
        doubtful = np.union1d(doubtful, failed)
    again_count = sum(site.remedy is not None for site in sites)
    settings = sample.settings | {"effective_draws": supported, "series_run_again": again_count}
    said = (*series.unconverged(problem, doubtful), *missed)
    doubts |= dict.fromkeys(names[doubtful].tolist(), series.UNCONVERGED)
    sample = Sample(sample.params, sample.states, {}, settings, said)
    return by_series.noted(sample, method=methods, doubt=doubts, failure=failures)
