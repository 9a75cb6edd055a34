"""The weighted particles of `ssm.SMC` and `ssm.SMC2`, in independent runs of waste-free SMC.

A run resamples a few ancestors, moves each along a Markov chain, and keeps every state of those
chains (Dau & Chopin 2022). Runs share their temperatures and tuning, but never their particles, so
they serve as the chains of a `Fit`: R-hat, the ESS and the evidence's error see how they differ.
The powers, the weights and the resampling are those of `samplers.tempering`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core.problem import Problem
from ssm_jax.errors import ModelError
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.numerics.mesh import to_host
from ssm_jax.samplers import prior, tempering
from ssm_jax.samplers.waste_free import Members
from ssm_jax.storage.draws import pooled

DEFAULT_RUNS, _DEFAULT_DRAWS = 8, 1000


class Extinct(ModelError):
    """Every particle has weight 0."""


def shape_of(chains: int | None, draws: int | None) -> tuple[int, int]:
    """The number of runs, and of particles in each."""
    return chains or DEFAULT_RUNS, draws or _DEFAULT_DRAWS


def num_ancestors(draws: int) -> int:
    """How many chains a run of `draws` particles is made of."""
    return max(int(0.8 * math.sqrt(draws)), 1)


def chain_length(draws: int) -> int:
    """How long each of those chains is. Together they may hold a few more than `draws`."""
    return max(math.ceil(draws / num_ancestors(draws)), 2)


def size_after_move(draws: int) -> int:
    """Starting with as many particles as a move makes lets one program serve every stage."""
    return num_ancestors(draws) * chain_length(draws)


def ess_share(log_weights: np.ndarray) -> float:
    """The effective sample size, as a share of the particles."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


@dataclasses.dataclass(kw_only=True)
class Population:
    """Weighted particles `(runs, draws)` on the host, and the evidence that they have gathered.

    Its methods rebind fields and never write into arrays, so a shallow copy is a snapshot.
    """

    members: Members
    log_weights: np.ndarray
    runs: int
    draws: int
    key: PRNGKeyArray
    log_evidence: np.ndarray
    evidence_variance: float = 0.0
    keys_used: int = 0
    power: float = 0.0
    stages: int = 0
    acceptance: float = 1.0

    @classmethod
    def of(cls, members: Members, key: PRNGKeyArray, **others: Any) -> Self:
        """Equally weighted particles at a power of 0. By default all of them count as `draws`."""
        runs, count = members.log_gain.shape
        others |= {"log_weights": np.zeros((runs, count)), "log_evidence": np.zeros(runs)}
        others.setdefault("draws", count)
        return cls(members=members, runs=runs, key=key, **others)

    def next_key(self) -> PRNGKeyArray:
        self.keys_used += 1
        return jax.random.fold_in(self.key, self.keys_used)

    def replace(self, chains: Members, acceptance: float) -> None:
        """Take the states of the ancestors' chains as the new particles, equally weighted."""
        self.members = jax.tree.map(lambda x: by_run(x, self.runs), chains)
        self.log_weights = np.zeros(self.members.log_gain.shape)
        self.stages, self.acceptance = self.stages + 1, acceptance

    def take_stage(self, weights: Any, log_mean: Any, power: Any) -> None:
        """Weight the new particles as a step of `tempered_smc` did, and take its power."""
        with np.errstate(divide="ignore"):
            relative = np.log(weights / weights.mean(dtype=float), dtype=float)
        self.take_weights(relative + log_mean)
        self.power = float(power)

    def raise_power(self) -> None:
        """Weight the particles by as much more of their gain as halves the ESS, up to all of it."""
        log_weights, power = to_host(_raise_power(self.members.bare(), np.asarray(self.power)))
        self.take_weights(log_weights)
        self.power = float(power)

    def reweight(self, increment: float) -> None:
        """Reweight equally weighted particles by a further power `increment` of their gain."""
        self.take_weights(to_host(_log_weights(self.members.bare(), np.asarray(increment))))

    def take_weights(self, log_weights: Float[Any, "..."]) -> None:
        """Give equally weighted particles a stage's weights, whose means add to the evidence."""
        if not np.isfinite(log_weights).any():
            raise Extinct("The data are impossible for every particle. Narrow the priors.")
        self.log_weights = np.asarray(log_weights, float).reshape(self.runs, -1)
        weights = np.exp(self.log_weights - self.log_weights.max())
        with np.errstate(divide="ignore"):
            gained = np.log(weights.mean(axis=1)) + self.log_weights.max()
        self.log_evidence = self.log_evidence + gained
        chains = np.array_split(weights / weights.mean(), num_ancestors(self.draws), axis=1)
        means = np.array([chain.mean(axis=1) for chain in chains])
        self.evidence_variance += means.var() / max(means.size - 1, 1)

    def evidence(self) -> tuple[float, float]:
        """The log of the runs' mean evidence, and its standard error.

        The spread between a few runs is small by chance at times, so the error is never put below
        what the spread between the chains of each stage implies.
        """
        mean = scipy.special.logsumexp(self.log_evidence) - math.log(self.runs)
        between = np.exp(self.log_evidence - mean).var() / max(self.runs - 1, 1)
        return float(mean), math.sqrt(max(between, self.evidence_variance))

    def weights_within_runs(self) -> Float[np.ndarray, " particles"]:
        """One run after another, each on its own scale, so that a poor one does not underflow."""
        peaks = self.log_weights.max(axis=1, keepdims=True)
        return np.exp(self.log_weights - np.where(np.isfinite(peaks), peaks, 0)).ravel()

    def resampled(self, count: int) -> Members:
        """`count` particles of each run, in their old order, so that copies lie side by side."""
        weights = self.weights_within_runs()
        chosen = np.asarray(_resample(self.next_key(), weights, self.runs * count, self.runs))
        places = np.unravel_index(by_run(chosen, self.runs), self.log_weights.shape)
        return trees.take(self.members, places)

    def ancestors(self) -> Members:
        """The starts of the next chains, one run after another."""
        return pooled(self.resampled(num_ancestors(self.draws)))

    def moments(self, dense: int) -> tuple[Any, Any, Any]:
        """The mean, a Cholesky factor for the first `dense` coordinates, and the others' sds."""
        weights = np.exp(self.log_weights - self.log_weights.max()).ravel()
        points = np.asarray(pooled(self.members.position), float)[weights > 0]
        weights = weights[weights > 0] / weights.sum()
        mean = weights @ points
        sd = np.maximum(np.sqrt(weights @ (points - mean) ** 2), 1e-6 * np.abs(mean) + 1e-30)
        head = ((points - mean) / sd)[:, :dense]
        factor = np.linalg.cholesky((head.T * weights) @ head + 1e-6 * np.eye(dense))
        return mean, sd[:dense, None] * factor, sd[dense:]

    def draws_of(self, problem: Problem, members: Members) -> tuple[dict[str, Any], PyTree]:
        """The parameters and paths, without the draws and rows that only pad."""
        shape = (self.runs, self.draws, *problem.rows.t.shape)
        states = trees.take(members.trajectory.path, tuple(map(slice, shape)))
        return trees.take(members.params, np.s_[:, : self.draws]), states


def by_run(leaf: Any, runs: int) -> Any:
    """The inverse of `pooled`."""
    return leaf.reshape(runs, len(leaf) // runs, *leaf.shape[1:])


def one_batch(inputs: PyTree) -> PyTree:
    """Evenly spaced elements of `(runs, draws)` inputs, as many as there are chains."""
    draws = jax.tree.leaves(inputs)[0].shape[1]
    count = num_ancestors(draws)
    return pooled(trees.take(inputs, np.s_[:, np.arange(count) * draws // count]))


def in_batches(function: Callable[[PyTree, PRNGKeyArray], PyTree], inputs: PyTree, key: Any) -> Any:
    """Apply a compiled function to `(runs, draws)` inputs, as many at once as there are chains."""
    runs, draws = jax.tree.leaves(inputs)[0].shape[:2]
    inputs, width, count = pooled(inputs), runs * num_ancestors(draws), runs * draws
    parts = [
        function(trees.take(inputs, (i + np.arange(width)) % count), jax.random.fold_in(key, i))
        for i in range(0, count, width)
    ]
    return jax.tree.map(lambda leaf: by_run(leaf[:count], runs), trees.concatenate(to_host(parts)))


prior_positions = jit_unoptimised(prior.prior_positions)
_resample = jit_unoptimised(tempering.resample)


@jit_unoptimised
def _log_weights(members: Members, increment: Float[Array, ""]) -> Float[Array, " particles"]:
    return tempering.log_weights(members.log_likelihood.ravel(), increment)


@jit_unoptimised
def _raise_power(
    members: Members, power: Float[Array, ""]
) -> tuple[Float[Array, " particles"], Float[Array, ""]]:
    log_likelihood = members.log_likelihood.ravel()
    increment = tempering.next_increment(log_likelihood, 1 - power)
    return tempering.log_weights(log_likelihood, increment), tempering.raised(power, increment)
