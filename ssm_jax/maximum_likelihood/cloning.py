"""Data cloning, which finds the maximum likelihood estimate by HMC on many copies of the data."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.errors import require_count
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.fitting.methods import convergence
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.hmc import HMC, HMCState
from ssm_jax.fitting.methods.starting_points import Starts
from ssm_jax.maximum_likelihood.coordinates import Points, positions_of
from ssm_jax.maximum_likelihood.estimator import Estimator, SearchResult, Task, keys
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics import random, trees
from ssm_jax.samplers.gradient.centred import Centred
from ssm_jax.samplers.gradient.target import Position, Target
from ssm_jax.samplers.gradient.whitened import Whitened
from ssm_jax.storage.draws import pooled

_LATENT_CLONES, _EXACT_CLONES = (1, 2, 4, 8, 16), (1, 4, 16, 64, 256)
_LOWER_DRAWS, _FEWEST_CHAINS = 250, 4


class Powered(Target):
    """The posterior of `count` clones where the likelihood is exact: prior x likelihood^count."""

    surface: Surface
    count: Any

    @property
    def latent_size(self) -> int:
        return 0

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        return self.count * jnp.sum(self.surface.increments(params, jax.random.key(0)))

    def log_auxiliary(self, params: Params) -> Any:
        """Nothing: the surface has them."""
        return 0.0

    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        return None

    def latent_near(self, params: Params, path: PyTree, key: PRNGKeyArray) -> Position:
        return jnp.zeros(0)


class Clones(Target):
    """The posterior of `count` copies of the data, each with its own path and `one`'s density.

    There is room for `capacity` paths, and those not in use are standard normal. So `count` is
    traced, and one compiled program serves every number of clones.
    """

    one: Target
    count: Any
    capacity: int = eqx.field(static=True)

    @property
    def latent_size(self) -> int:
        return self.capacity * self.one.latent_size

    @property
    def correlated_size(self) -> int:
        return self.size if self.one.correlated_size == self.one.size else self.one.correlated_size

    def _used(self) -> Array:
        return jnp.arange(self.capacity) < self.count

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        latent = latent.reshape(self.capacity, -1)
        # An idle path could have no gradient, so the first stands in for it.
        safe = trees.select(self._used(), latent, latent[:1])
        terms = jax.vmap(lambda each: self.one.log_conditional(params, each))(safe)
        idle = jax.scipy.stats.norm.logpdf(latent).sum(axis=1)
        return jnp.sum(jnp.where(self._used(), terms, idle))

    def log_auxiliary(self, params: Params) -> Any:
        return self.count * self.one.log_auxiliary(params)

    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        return self.one.path(params, latent[: self.one.latent_size], key)

    def latent_near(self, params: Params, path: PyTree, key: PRNGKeyArray) -> Position:
        each = random.keys_at(key, jnp.arange(self.capacity))
        near = jax.vmap(lambda key: self.one.latent_near(params, path, key))(each)
        return trees.select(self._used(), near, random.normal(key, near.shape)).ravel()

    def retuned(self, position: Position, paths: PyTree) -> Self:
        return dataclasses.replace(self, one=self.one.retuned(position, paths))

    def untuned(self) -> Self:
        return dataclasses.replace(self, one=self.one.untuned())


class _ClonedHMC(HMC):
    """HMC on `count` clones, from given starts."""

    default_draws: ClassVar[int] = 500

    surface: Surface = eqx.field(kw_only=True)
    starts: Starts = eqx.field(kw_only=True)
    count: int = eqx.field(kw_only=True)
    capacity: int = eqx.field(kw_only=True)

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> HMCState:
        model, rows, count = problem.model, problem.rows, np.asarray(float(self.count))
        if self.surface.is_exact:
            return self.start_at(Powered(model, rows, self.surface, count), self.starts, key)
        centred = self._usable(problem)[0] == "centred"
        one = Centred.of(model, rows) if centred else Whitened(model, rows)
        return self.start_at(Clones(model, rows, one, count, self.capacity), self.starts, key)


class Cloning(Estimator):
    """Data cloning (Lele, Dennis & Lutscher 2007; Lele, Nadeem & Schmuland 2010).

    The posterior of K copies of the data tends to a normal distribution about the maximum, with
    1/K times the estimate's covariance. Each number of clones starts from the draws of the last,
    and each start is a chain. The prior's pull falls as 1/K, and is reported if it still matters.

    Args:
        clones: The values of K, rising. By default 1, 2, 4, 8, 16; or 1, 4, 16, 64, 256 where the
            likelihood is exact, since clones then cost nothing. One number gives no diagnostics.
        draws: For each chain at the largest K. By default 500, doubled up to three times until
            R-hat and the effective sample size are well within bounds.
        sampler: The settings of the sampler.
    """

    name: ClassVar[str] = "cloning"

    clones: int | Sequence[int] | None = None
    draws: int | None = None
    sampler: HMC = eqx.field(default_factory=HMC)

    def __check_init__(self) -> None:
        clone_draws = self._counts(exact=False)
        for count in clone_draws:
            require_count("clones", count)
        if not clone_draws or any(a >= b for a, b in itertools.pairwise(clone_draws)):
            raise ValueError(
                f"clones must be rising numbers, such as (1, 4, 16), not {clone_draws}."
            )
        if self.draws is not None:
            require_count("draws", self.draws, least=10)
        if not isinstance(self.sampler, HMC):
            raise TypeError(f"sampler must be ssm.HMC(...), not {self.sampler!r}.")

    def _counts(self, exact: bool) -> list[int]:
        if self.clones is None:
            return list(_EXACT_CLONES if exact else _LATENT_CLONES)
        return np.ravel(self.clones).tolist()

    def obstacle(self, problem: Problem, surface: Surface) -> str | None:
        return None if surface.is_exact else self.sampler.obstacle(problem)

    def maximise(
        self, task: Task, starts: Points, key: PRNGKeyArray, context: FitContext
    ) -> SearchResult:
        problem, surface, counts = task.problem, task.surface, self._counts(task.surface.is_exact)
        key, *own_keys = keys(key, 1 + len(counts))
        chains = max(len(starts), _FEWEST_CHAINS)
        positions, spread = np.resize(starts, (chains, starts.shape[1])), task.scales
        paths = None if surface.is_exact else surface.trajectories(positions, key).path
        tuning = {f.name: getattr(self.sampler, f.name) for f in dataclasses.fields(self.sampler)}
        clone_draws = {}
        for count, before, key in zip(counts, [1, *counts], own_keys, strict=False):
            first = Starts(positions, Trajectory(paths, None), spread * np.sqrt(before / count))  # type: ignore[arg-type]
            sampler = _ClonedHMC(
                **tuning, surface=surface, starts=first, count=count, capacity=counts[-1]
            )
            draws = self.draws if count == counts[-1] else _LOWER_DRAWS
            sample = sampler.run(problem, draws, chains, key, context)
            drawn = positions_of(problem.model, pooled(sample.params))
            clone_draws[count] = drawn.reshape(chains, -1, drawn.shape[1])
            positions, paths = clone_draws[count][:, -1], trees.take(sample.states, np.s_[:, -1])
            spread = np.maximum(drawn.std(axis=0), 1e-3 * spread)
        doubts = convergence.doubts(problem.model, sample.params, None)
        if diverged := int(sample.stats["diverging"].sum()):
            doubts.append(
                f"{diverged} iterations diverged with {count} clones. Try "
                'ssm.Cloning(sampler=ssm.HMC(target_acceptance=0.99)), or compare with "gradient".'
            )
        settings = {"clones": counts, "step_size": sample.settings["step_size"]}
        return SearchResult(
            clone_draws[count].mean(axis=1), None, clone_draws, settings, tuple(doubts)
        )
