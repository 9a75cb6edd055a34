"""`ssm.Importance`: the default method of `ssm.fit`, importance sampling after tempered SMC.

This turns the engine's result for one series into a `Sample`, and words what went wrong, if
anything did. The algorithm is in `samplers.importance`.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.errors import Message, ModelError, Option, require_count
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.fitting.methods import convergence
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.importance_driver import (
    ImportanceDriver,
    RunResult,
    warm_start_indices,
)
from ssm_jax.fitting.methods.method import Method, why_no_prior_draws
from ssm_jax.fitting.methods.starting_points import WarmStart, find_starts
from ssm_jax.numerics import trees
from ssm_jax.samplers.importance import verdict
from ssm_jax.storage.draws import Draws, Sample, Stage, pooled

_CHAINS, _DRAWS = 8, 1000
# An evidence with a larger standard error is not reported.
_ROUGHEST_EVIDENCE = 0.5


class ZeroWeights(ModelError):
    """No draw had any weight."""

    def __init__(self) -> None:
        super().__init__("Importance sampling found no parameters that make the data possible.")


class CheckedSample(NamedTuple):
    """The engine's draws; and if they are unreliable, why, the fallback method, and its starts."""

    sample: Sample
    fault: str | None
    remedy: str
    warm_start: WarmStart


class Importance(Method):
    """Tempered SMC on an approximate likelihood, made exact by weights. It gives the evidence.

    This is `ssm.posterior`, which has the mathematics. A try whose verdict is bad is made again
    with more draws, more passes over the path, a mixture over the path's modes, or a filter for
    each draw. Each chain is then resampled from weighted draws of its own.

    Args:
        num_particles: The size of each draw's twisted filter, or 1 for whole paths. By default it
            grows from 1 to 128 as the weights demand, or a bootstrap filter takes over.
    """

    name: ClassVar[str] = "importance"

    num_particles: int | None = None

    def __check_init__(self) -> None:
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)

    @property
    def takes_diffuse_start(self) -> bool:
        return True

    def obstacle(self, problem: Problem) -> str | None:
        if not problem.model.space.size:
            return "it has no parameter to estimate"
        if problem.traits.diffuse and not problem.traits.noise_sizes[1]:
            return "its steps have no noise, and its diffuse start has no prior to draw from"
        unfit = None if is_finite(problem.model) else path_proposal.obstacle(problem.traits)
        return unfit or why_no_prior_draws(problem.model)

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        try:
            return self.checked(problem, draws, chains, key, context).sample
        except ZeroWeights:
            # The search names the datum, if that is what is impossible.
            find_starts(problem, 1, key)
            raise

    def checked(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> CheckedSample:
        """The draws, with the verdict on them."""
        shape, latest = (chains or _CHAINS, draws or _DRAWS), list[CheckedSample]()

        def judge(outcome: RunResult, has_modes: np.ndarray) -> bool:
            if outcome.verdict.ess[0] > 0:
                own = jax.tree.map(lambda leaf: leaf[0].copy(), outcome)
                found = _checked(problem, own, remedy(has_modes[0]))
                latest[:] = [found._replace(sample=registered(found.sample, context))]
            return bool(latest) and not latest[0].fault

        ImportanceDriver(problem, shape, self.num_particles).run(key, context, judge)
        if not latest:
            raise ZeroWeights
        return latest[0]


def _checked(problem: Problem, outcome: RunResult, method: str) -> CheckedSample:
    quality, shape = outcome.verdict, outcome.log_likelihood.shape
    settings = {
        "weighted_draws": int(outcome.weighted_draws),
        "effective_draws": float(quality.ess),
        "pareto_k": float(quality.pareto_k),
        "parameterisation": "marginal",
        "num_particles": int(outcome.filter_size),
    }
    stats = {"log_likelihood_estimate": outcome.log_likelihood}
    evidence = if_precise(float(outcome.log_evidence), float(outcome.log_evidence_se))
    sample = Sample(outcome.params, outcome.paths, stats, settings, **evidence)
    sample = convergence.diagnosed(problem.model, sample)
    fault = fault_of(outcome) or _disagreement(sample, *shape)
    warning = f"Importance sampling fell short: {fault}. Its draws and evidence may be wrong."
    doubt = Message(warning, " Fit with ", Option("method", method), ".", kind="poor weights")
    paths, spread = (
        trees.take(pooled(outcome.paths), warm_start_indices(shape)),
        outcome.warm_start.std(axis=0),
    )
    warm_start = WarmStart(
        outcome.warm_start, paths, spread if quality.ess > len(outcome.warm_start) else None
    )
    return CheckedSample(
        dataclasses.replace(sample, doubts=(doubt,) * bool(fault)), fault, method, warm_start
    )


def fault_of(outcome: RunResult) -> str | None:
    """Why the draws of one series fall short, as a clause; `None` if they do not."""
    quality = outcome.verdict
    if quality.misses_a_mode:
        return "the path has more modes than its normal approximations follow"
    if not quality.is_tempered:
        return "its particles never reached the posterior"
    if not quality.ess >= quality.enough:
        return f"{outcome.weighted_draws:,} weighted draws are worth only {quality.ess:,.0f}"
    if not quality.pareto_k <= verdict.MOST_PARETO_K:
        return (
            f"the weights have a heavy tail, with a Pareto k of {quality.pareto_k:.2f} where "
            f"{verdict.MOST_PARETO_K} is the limit"
        )
    if quality.are_paths_uneven:
        return "its paths are too far from normal for their weights to be trusted"
    return None if quality.is_reliable else _disagree(quality.r_hat)


def _disagree(r_hat: float) -> str:
    return f"its independent groups of draws disagree, with an R-hat of {r_hat:.3f}"


def _disagreement(sample: Sample, chains: int, draws: int) -> str | None:
    """What `ssm.fit` would warn of. Short chains would fail however good the weights were."""
    assert sample.diagnostics is not None
    worst, least = sample.diagnostics["r_hat"].max(), sample.diagnostics["ess"].min()
    if draws < convergence.MIN_ESS:
        return None
    if worst >= convergence.MAX_R_HAT:
        return _disagree(worst)
    is_short = least < min(convergence.MIN_ESS, chains * draws / 2)
    return f"its draws are worth only {least:,.0f}" if is_short else None


def remedy(has_modes: Any) -> Any:
    """The fallback method's name for each series. HMC would not cross between a path's modes."""
    return np.where(has_modes, "pmmh", "hmc").tolist()


def if_precise(log_evidence: float, error: float) -> dict[str, Any]:
    """The evidence as fields of a `Sample`, unless it is too rough to compare models by."""
    is_precise = error < _ROUGHEST_EVIDENCE
    return {"log_evidence": log_evidence, "log_evidence_se": error} if is_precise else {}


def registered(sample: Sample, context: FitContext) -> Sample:
    """The sample, once it is where Ctrl-C and `ssm.load` of the checkpoint will find it."""
    block = jax.tree.map(
        lambda x: x.swapaxes(0, 1), Draws(sample.params, sample.states, sample.stats)
    )
    return context.loop(lambda: Stage(None, (block,), True), lambda stage: stage, lambda _: sample)
