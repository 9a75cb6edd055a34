"""Runs importance sampling on many independent series, and MCMC on those where it fails."""

import dataclasses
import math
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, ModelError, Option
from ssm_jax.fitting import automatic
from ssm_jax.fitting.independent import batched_chains, series_table
from ssm_jax.fitting.methods import importance
from ssm_jax.fitting.methods.convergence import MIN_ESS, missed_mass
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.importance import Importance, ZeroWeights
from ssm_jax.fitting.methods.importance_driver import ImportanceDriver, RunResult, by_site
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.methods.starting_points import find_starts
from ssm_jax.numerics import trees
from ssm_jax.storage import ragged
from ssm_jax.storage.draws import Sample


class EachSeries(Method):
    """`method` for each site. With none, as in `"auto"`, those that fall short go on by chains.

    If it `spares_the_rest`, a series that cannot be fitted is noted, and its draws mean nothing.
    Unless it `keeps_paths`, each path is cut to its last row.
    """

    name: ClassVar[str] = Importance.name

    method: Importance | None
    spares_the_rest: bool = True
    keeps_paths: bool = True

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        shape, names = (
            (chains or batched_chains.CHAINS, draws or batched_chains.DRAWS),
            problem.data.sites or (),
        )
        size = self.method.num_particles if self.method else None
        try:
            outcome, has_modes = ImportanceDriver(problem, shape, size, True, self.keeps_paths).run(
                key, context
            )
        except (NotImplementedError, TypeError) as error:
            if self.method or not automatic.lacks_forward_derivatives(error):
                raise
            method = automatic.chains_for(problem)[0]
            sample = batched_chains.Separately(method).run(problem, draws, chains, key, context)
            return series_table.noted(sample, method=dict.fromkeys(names, method.name))
        lost = np.flatnonzero(outcome.verdict.ess == 0)
        causes = {site: self._failure(problem, site, key) for site in lost.tolist()}
        failures = {site: cause for site, cause in causes.items() if cause}
        short = np.setdiff1d(np.flatnonzero(~outcome.verdict.is_reliable), list(failures))
        sample = _sample(problem, outcome, short, failures)
        if self.keeps_paths and not len(lost):
            paths = ragged.as_held(sample.states, problem.data.lengths)
            if not isinstance(paths, ragged.Ragged):
                importance.registered(dataclasses.replace(sample, states=paths), context)
        if self.method is None and len(short):
            remedies = np.array(importance.remedy(has_modes[short]))
            sample = _by_chains(
                problem, sample, short, remedies, key, context, self.spares_the_rest
            )
        if len(failed := sample.settings[series_table.SETTING]["failure"]) == len(names):
            raise ModelError(failed[names[0]])
        # So few draws are short of `MIN_ESS` however good their weights, and a fit must say so.
        return dataclasses.replace(sample, is_judged=math.prod(shape) >= 4 * MIN_ESS)

    def _failure(self, problem: Problem, site: int, key: PRNGKeyArray) -> str | None:
        """Why a series whose draws had no weight cannot be fitted, unless chains may fit it."""
        try:
            # The search names the datum, if that is what is impossible.
            find_starts(batched_chains.labelled_site(problem, site), 1, key)
            if self.method:
                raise ZeroWeights
        except ModelError as error:
            if not self.spares_the_rest:
                raise
            return str(error)
        return None


def _sample(
    problem: Problem, outcome: RunResult, short: np.ndarray, failures: dict[int, str]
) -> Sample:
    names, is_reliable = np.array(problem.data.sites, object), outcome.verdict.is_reliable
    settings = {
        "parameterisation": "marginal",
        "effective_draws": outcome.verdict.ess.tolist(),
        "series_run_again": 0,
    }
    is_fitted = ~np.isin(np.arange(len(names)), list(failures))
    logs, errors = (x.astype(float) for x in (outcome.log_evidence, outcome.log_evidence_se))
    error = float(np.linalg.norm(errors[is_fitted]))
    evidence = importance.if_precise(float(logs[is_fitted].sum()), error)
    params, paths, said = by_site(outcome.params), outcome.paths, outcome._replace(paths=None)
    faults = {names[site]: importance.fault_of(trees.take(said, site)) for site in short}
    return series_table.noted(
        Sample(params, paths, {}, settings, _unreliable_doubt(problem, short), **evidence),
        log_evidence=dict(zip(names[is_reliable], logs[is_reliable].tolist(), strict=True)),
        log_evidence_se=dict(zip(names[is_fitted], errors[is_fitted].tolist(), strict=True)),
        doubt={name: f"Importance sampling fell short: {fault}." for name, fault in faults.items()},
        failure={names[site]: cause for site, cause in failures.items()},
    )


def _unreliable_doubt(problem: Problem, short: np.ndarray) -> tuple[str, ...]:
    if not len(short):
        return ()
    count, names = batched_chains.listed(problem, short)
    said = f"Importance sampling fell short on {count}, whose draws may be wrong: {names}."
    return (Message(said, " Fit with ", Option("method", "auto"), ", which goes on by chains."),)


def _by_chains(
    problem: Problem,
    sample: Sample,
    every: np.ndarray,
    remedies: np.ndarray,
    key: PRNGKeyArray,
    context: FitContext,
    spares_the_rest: bool,
) -> Sample:
    """The sample, with the series that fell short drawn again."""
    doubtful, missed, supported = np.empty(0, int), [], list(sample.settings["effective_draws"])
    names, methods, doubts = np.array(problem.data.sites), {}, {}
    failures = dict(sample.settings[series_table.SETTING]["failure"])
    partial_context, key = context.for_partial_runs(), jax.random.fold_in(key, 2**30)
    chains, draws = jax.tree.leaves(sample.params)[0].shape[:2]
    lengths = np.array(problem.data.lengths)
    alike = {remedy: every[remedies == remedy] for remedy in np.unique(remedies)}
    for remedy, short in [
        (remedy, own[group])
        for remedy, own in alike.items()
        for group in ragged.by_length(lengths[own])
    ]:
        cut = problem._replace(rows=trees.take(problem.rows, np.s_[:, : lengths[short].max()]))
        method, count = (
            automatic.chains_for(problem, remedy)[0],
            batched_chains.listed(problem, short)[0],
        )
        context.progress.say(
            f'Importance sampling fell short on {count}. Going on by "{method.name}".'
        )
        again, failed, lost = batched_chains.Separately(method).run_sites(
            cut, short, draws, chains, key, partial_context
        )
        if lost and not spares_the_rest:
            raise next(iter(lost.values()))
        failures |= {str(names[site]): str(error) for site, error in lost.items()}
        for place, site in enumerate(short.tolist()):
            if site in lost:
                continue
            old = trees.take(sample.params, np.s_[:, :, site])
            new = trees.take(again.params, np.s_[:, :, place])
            if supported[site] and (doubt := missed_mass(old, new)):
                missed.append(Message(f"Series {names[site]}: ", doubt))
                doubts[str(names[site])] = doubt
            supported[site], methods[str(names[site])] = float(chains * draws), method.name
        # Padding repeats the last state, which may be all that is kept.
        paths = trees.take(again.states, np.s_[:, :, :, -sample.states.lengths.max() :])
        series_table.overwrite(sample, short, again.params, paths)
        doubtful = np.union1d(doubtful, failed)
    settings = sample.settings | {"effective_draws": supported, "series_run_again": len(every)}
    said = (*batched_chains.unconverged(problem, doubtful), *missed)
    doubts |= dict.fromkeys(names[doubtful].tolist(), batched_chains.UNCONVERGED)
    sample = Sample(sample.params, sample.states, {}, settings, said)
    return series_table.noted(sample, method=methods, doubt=doubts, failure=failures)
