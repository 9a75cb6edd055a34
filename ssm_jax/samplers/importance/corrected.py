"""With many parameters: HMC on Laplace's likelihood, and weights that make its draws exact."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import path, path_mode
from ssm_jax.filters.gaussian.path import Reference
from ssm_jax.filters.gaussian.path_tails import Widths
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit_brief
from ssm_jax.samplers import bridge, convergence
from ssm_jax.samplers.gradient.hmc import HMC, HMCState
from ssm_jax.samplers.gradient.target import Position, Target
from ssm_jax.samplers.importance import audit
from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.importance.device_work import Weighed
from ssm_jax.samplers.importance.mixture import Points
from ssm_jax.samplers.importance.verdict import Judged, Verdict
from ssm_jax.samplers.importance.weigher import BATCH, PARTICLES, Effort, Weigher
from ssm_jax.samplers.job import Job
from ssm_jax.samplers.start import LEADS, Leads, find_starts
from ssm_jax.storage.draws import Draws, Sample, Stage, by_chain, pooled

# Gauss-Newton steps under the gradient, and in the weights.
_ROUGH_STEPS, _STEPS = 1, 3
# The variance of the log-weights that the filters are sized for, and the least ESS as a share.
_NOISE, _ENOUGH = 0.5, 0.2
_UNWEIGHTED = "These draws are of a normal approximation, and have not been corrected by weights."


class Approximate(Target):
    """The parameters' posterior under Laplace's likelihood, by fixed steps from one reference."""

    reference: Reference | None = None

    @property
    def latent_size(self) -> int:
        return 0

    def _walks(self, params: Params, keys: PRNGKeyArray | None) -> path.Walk:
        def one(model: Model, rows: Row, start: Reference, key: PRNGKeyArray | None) -> path.Walk:
            return path.walk(model, rows, path.refine(model, rows, start, _ROUGH_STEPS)[0], key)

        return dynamics.over_sites(one, self.model, params, self.rows, self.reference, keys)

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        return jnp.sum(self._walks(params, None).log_weight)

    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        return self._walks(params, dynamics.site_keys(self.model, key)).path

    def latent_near(self, params: Params, path: PyTree, key: PRNGKeyArray) -> Position:
        return jnp.zeros(0)

    def untuned(self) -> Self:
        return dataclasses.replace(self, reference=None)

    def retuned(self, position: Position, paths: PyTree) -> Self:
        mode = _mode(self.model, self.rows, position, trees.take(paths, 0))
        return dataclasses.replace(self, reference=mode)


class _ApproximateHMC(HMC):
    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> HMCState:
        starts = find_starts(problem, chains, key)
        return self.start_at(Approximate(problem.model, problem.rows), starts, key)

    def review(
        self, state: HMCState, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        settings, doubts = super().review(state, stats)
        return settings, [*doubts, _UNWEIGHTED]


class _Correction(NamedTuple):
    verdict: Verdict
    particles: int
    evidence: tuple[float, float]
    leads: Leads


def run(
    problem: Problem,
    particles: int | None,
    draws: int | None,
    chains: int | None,
    key: PRNGKeyArray,
    job: Job,
) -> Judged:
    """The chains, and then their correction."""
    rough = _ApproximateHMC().run(problem, draws, chains, key, job)
    rng, kept = np.random.default_rng(np.asarray(jax.random.key_data(key))), []

    def begin() -> Stage:
        job.progress.begin("Weighing the draws", None)
        correction, block = _corrected(problem, rough, particles, rng, job)
        sample = Sample(*by_chain([block]))
        if len(rough.doubts) > 1 or (not draws and convergence.doubts_of(problem.model, sample)):
            trouble = "its chains diverged or did not converge"
            correction = correction._replace(verdict=correction.verdict._replace(trouble=trouble))
        return Stage(correction, (block,), True)

    def conclude(stage: Stage) -> Sample:
        kept.append(found := stage.state)
        sample = Sample(*by_chain(stage.blocks), rough.settings)
        return found.verdict.stamped(sample, found.particles, found.evidence)

    sample = job.loop(begin, lambda stage: stage, conclude)
    return Judged(sample, kept[-1].verdict, kept[-1].leads)


def _corrected(
    problem: Problem, rough: Sample, particles: int | None, rng: np.random.Generator, job: Job
) -> tuple[_Correction, Draws]:
    model, shape = problem.model, rough.stats["lp"].shape
    weigher, stats = Weigher.of(problem, job.mesh, problem.rows.t.shape[-1]), pooled(rough.stats)
    positions = np.asarray(_unconstrained(model, pooled(rough.params)), float)
    last_path = trees.take(rough.states, (0, -1))
    mode = jax.device_get(_mode(model, problem.rows, positions.mean(axis=0), last_path))

    def weigh(positions: Points, particles: int, widths: Widths | None = None) -> Weighed:
        only, effort = np.zeros(len(positions), int), Effort(_STEPS, particles, widths)
        return weigher.weigh(rng, positions, trees.take(mode, None), only, effort)

    pilot = positions[rng.integers(len(positions), size=BATCH)]
    quiet = weigh(pilot, 0)
    paths = audit.audit_path(weigher, rng, pilot, quiet, np.zeros(BATCH))
    if particles is None:
        luck = weigh(pilot, 1, paths.widths).log_target - quiet.log_target
        needed = np.clip(weighting.upper_variance(luck) / _NOISE, 1, PARTICLES[-1])
        particles = 2 ** math.ceil(math.log2(needed))
    exactly = functools.partial(weigh, particles=particles, widths=paths.widths)
    found = exactly(positions)
    log_weights = found.log_target - stats["lp"]
    verdict = Verdict.of(log_weights, _ENOUGH * len(positions), other_modes=paths.other_modes)
    index = weighting.resample_apart(rng, log_weights, *shape)
    evidence = bridge.log_evidence(
        positions[index], found.log_target[index], lambda x: exactly(x).log_target, rng
    )
    some = rng.choice(index.ravel(), LEADS)
    leads = Leads(positions[some], trees.take(found.paths, some), positions.std(axis=0))
    stats |= {"log_likelihood_estimate": found.log_likelihood}
    block = trees.take(Draws(found.params, found.paths, stats), index.T)
    return _Correction(verdict, particles, evidence, leads), block


@jit_brief
def _mode(model: Model, rows: Row, position: Any, start: PyTree) -> Reference:
    def one(model: Model, rows: Row, start: PyTree) -> Reference:
        return path_mode.climb(model, rows, path.reference_at(model, start)).reference

    return dynamics.over_sites(one, model, model.space.constrain(position)[0], rows, start)


@jit_brief
def _unconstrained(model: Model, params: Params) -> Array:
    return jax.vmap(model.space.unconstrain)(params)
