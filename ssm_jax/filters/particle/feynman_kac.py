"""The particle filter's loop: resample, move and weight, for any Feynman-Kac model.

Every particle method in the library is a subclass of `FeynmanKac` that `ParticleFilter` runs.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.errors import require_count
from ssm_jax.filters.particle.resampling import Resampler, as_resampler
from ssm_jax.filters.particle.single_run_variance import Families
from ssm_jax.numerics import loops, random, reductions, trees

LogWeights = Float[Array, " particles"]


class FeynmanKac(eqx.Module):
    """Moves and weights for a whole population (Chopin & Papaspiliopoulos 2020, ch. 5).

    Particles are a pytree whose leaves have a leading particle axis. A `row` is one slice of
    whatever pytree the filter is run over. A log-weight that is NaN or infinite counts as -inf.

    A filter needs only `initial` and `move`. Some methods need more: `noise_size` and `move_by` if
    they choose the noise themselves, and `log_density` and `log_weight` if they give a particle
    another ancestor. In all three `previous` is `None` at the first row.
    """

    @abc.abstractmethod
    def initial(self, key: PRNGKeyArray, num_particles: int, row: Any) -> tuple[PyTree, LogWeights]:
        """Particles for the first row, and their log-weights."""

    @abc.abstractmethod
    def move(self, key: PRNGKeyArray, particles: PyTree, row: Any) -> tuple[PyTree, LogWeights]:
        """Particles moved into `row`, and the log-weights that the row adds."""

    def look_ahead(self, particles: PyTree, row: Any) -> LogWeights | None:
        """For an auxiliary filter, a guess at each particle's log-weight at the coming `row`."""
        return None

    def select(
        self, resampler: Resampler, key: PRNGKeyArray, particles: PyTree, weights: Array, row: Any
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        """The coming row's ancestors, from unnormalised `weights`, and their log-weights.

        The log-weights are 0, but have the derivative of the log-probability of each choice. That
        makes the gradient of the log-likelihood consistent (Scibior & Wood 2021).
        """
        ancestors = resampler(key, lax.stop_gradient(weights), len(weights))
        if ancestors.shape != weights.shape or not jnp.issubdtype(ancestors.dtype, jnp.integer):
            raise TypeError(
                f"A resampler must return {len(weights)} integer indices, not {ancestors.dtype} "
                f"of shape {ancestors.shape}."
            )
        return ancestors, _score(weights, ancestors)

    def gather(self, values: PyTree, ancestors: Int32[Array, " particles"]) -> PyTree:
        """Each particle's copy of its ancestor's `values`, for ancestors that `select` gave."""
        return gather(values, ancestors)

    def rejuvenate(
        self, key: PRNGKeyArray, offspring: PyTree, parents: PyTree, weights: Array
    ) -> PyTree:
        """The `offspring` of weighted `parents`, moved apart after `select` has used `key`."""
        return offspring

    @property
    def noise_size(self) -> int | None:
        """How many standard normal numbers `move_by` takes for a particle; `None` without it."""
        return None

    def move_by(
        self, noise: Float[Array, "noise particles"], previous: PyTree, row: Any
    ) -> tuple[PyTree, LogWeights]:
        """`initial` or `move`, as a function of standard normal noise."""
        raise self._lacks("noise_size and move_by(noise, previous, row)")

    def log_density(self, previous: PyTree, particle: PyTree, row: Any) -> Float[Array, ""]:
        """For one particle, the log-density of its move plus its log-weight, `log M + log G`."""
        raise self._lacks("log_density(previous, particle, row)")

    def log_weight(self, previous: PyTree, particle: PyTree, row: Any) -> Float[Array, ""]:
        """For one particle, the log-weight `log G` that it gets if it is moved there."""
        raise self._lacks("log_weight(previous, particle, row)")

    def move_given(
        self,
        key: PRNGKeyArray,
        previous: PyTree,
        row: Any,
        reference: PyTree,
        is_held: Bool[Array, " particles"],
    ) -> tuple[PyTree, LogWeights]:
        """For conditional SMC: `initial` or `move`, but those that are held go to `reference`."""

        def one(before: PyTree, free: tuple, is_held: Array) -> tuple[PyTree, Array]:
            return trees.select(is_held, (reference, self.log_weight(before, reference, row)), free)

        if previous is None:
            return jax.vmap(one)(None, self.initial(key, len(is_held), row), is_held)
        return jax.vmap(one)(previous, self.move(key, previous, row), is_held)

    def draw_parent(
        self,
        key: PRNGKeyArray,
        parents: PyTree,
        log_weights: LogWeights,
        rows: Any,
        path: PyTree,
        number: Int32[Array, ""],
    ) -> Int32[Array, ""]:
        """For ancestor sampling: a new parent for `path` from row `number` on, which has 0."""
        particle, row = trees.take((path, rows), number)
        log_weights += jax.vmap(lambda parent: self.log_density(parent, particle, row))(parents)
        log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
        return jax.random.categorical(key, log_weights).astype(jnp.int32)

    def path_of(self, key: PRNGKeyArray, lineage: PyTree, rows: Any) -> PyTree:
        """The states along one particle's `lineage`, for particles that are not just states."""
        return lineage

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"For this method, {type(self).__name__} must define {method}.")


class Forwarding(FeynmanKac):
    """Passes each call of the loop on to `model`, so that a subclass can change just one."""

    model: FeynmanKac

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Any) -> tuple[PyTree, LogWeights]:
        return self.model.initial(key, num_particles, row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Any) -> tuple[PyTree, LogWeights]:
        return self.model.move(key, particles, row)

    def look_ahead(self, particles: PyTree, row: Any) -> LogWeights | None:
        return self.model.look_ahead(particles, row)

    def select(
        self, resampler: Resampler, key: PRNGKeyArray, particles: PyTree, weights: Array, row: Any
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        return self.model.select(resampler, key, particles, weights, row)

    def gather(self, values: PyTree, ancestors: Int32[Array, " particles"]) -> PyTree:
        return self.model.gather(values, ancestors)

    def rejuvenate(
        self, key: PRNGKeyArray, offspring: PyTree, parents: PyTree, weights: Array
    ) -> PyTree:
        return self.model.rejuvenate(key, offspring, parents, weights)


@jax.custom_jvp
def _score(weights: Array, ancestors: Array) -> LogWeights:
    """`log p - stop_gradient(log p)` for the chosen, at no cost unless it is differentiated."""
    # Under `vmap` a constant would lack the batch axis that its slope has.
    return (0 * ancestors).astype(weights.dtype)


@_score.defjvp
def _score_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    (weights, ancestors), change = primals, tangents[0]
    slope = change[ancestors] / weights[ancestors] - jnp.sum(change) / jnp.sum(weights)
    return _score(weights, ancestors), slope


class FilterState(NamedTuple):
    """A weighted population after some rows.

    `weights` are `exp(log_weights)`, scaled so that the largest is 1; `total` is their sum.
    """

    particles: PyTree
    log_weights: LogWeights
    weights: Float[Array, " particles"]
    total: Float[Array, ""]
    ess: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    rows_seen: Int32[Array, ""]
    families: Families | None = None

    @property
    def log_likelihood_se(self) -> Float[Array, ""]:
        """The standard error of `log_likelihood`, from this run alone (Lee & Whiteley 2018).

        It is NaN unless the filter has `standard_error=True`, and where no estimate is valid: if
        the weights collapsed, or the resampler's indices were not sorted.
        """
        if self.families is None:
            return jnp.full_like(self.log_likelihood, jnp.nan)
        error = self.families.standard_error(self.weights)
        return jnp.where(jnp.isfinite(self.log_likelihood), error, jnp.nan)

    @property
    def normalised_log_weights(self) -> LogWeights:
        """The log-weights, shifted so that the weights add up to 1."""
        return self.log_weights - jnp.log(self.total)

    def mean_of(self, values: PyTree) -> PyTree:
        """The weighted mean of one value for each particle. One of weight 0 may be NaN."""

        def mean(leaf: Array) -> Array:
            counted = trees.select(self.weights > 0, leaf.astype(float), jnp.zeros(()))
            return reductions.weighted_sum(self.weights, counted) / self.total

        return jax.tree.map(mean, values)


class FilterInfo(NamedTuple):
    """What happened at one row.

    If every particle is impossible, the increment is -inf and the ESS 0, and the filter goes on
    with equal weights so that later rows can still be examined.
    """

    log_likelihood_increment: Float[Array, ""]
    ess: Float[Array, ""]
    resampled: Bool[Array, ""]
    num_impossible: Int32[Array, ""]
    ancestors: Int32[Array, " particles"]


class ParticleFilter(eqx.Module):
    """Sequential importance resampling of a Feynman-Kac model.

    `exp(log_likelihood)` is an unbiased estimate of the model's normalising constant. Pass the same
    key to `init` and every `step`: the row number is folded in, so a series gives the same result
    whether it is run at once or in pieces.

    Args:
        model: The moves and weights.
        num_particles: The size of the population.
        ess_threshold: Resample when the effective sample size falls under this share of the
            particles. 1 resamples at every step, 0 never.
        resampler: `"systematic"`, `"stratified"`, `"multinomial"`, `"residual"` or a function.
        standard_error: Follow the particles' descent, for the state's `log_likelihood_se`. That
            takes each particle's move to be independent of the others', given their parents.
    """

    model: FeynmanKac
    num_particles: int = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True, default=0.5, converter=float)
    resampler: Resampler = eqx.field(static=True, default="systematic", converter=as_resampler)
    standard_error: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        require_count("num_particles", self.num_particles)
        if not 0 <= self.ess_threshold <= 1:
            raise ValueError(f"ess_threshold must be from 0 to 1, not {self.ess_threshold}.")

    def init(self, key: random.KeyLike, row: Any) -> tuple[FilterState, FilterInfo]:
        """Assimilate the first row."""
        key_move = _row_keys(random.as_key(key), jnp.int32(0))[1]
        particles, added = self.model.initial(key_move, self.num_particles, row)
        identity = lax.iota(jnp.int32, self.num_particles)
        start = jnp.full(self.num_particles, -jnp.log(self.num_particles), added.dtype)
        families = Families.founded(self.num_particles) if self.standard_error else None
        so_far = jnp.zeros(()), jnp.int32(0), families
        return _reweighted(particles, start, added, *so_far, False, identity)

    def step(
        self, key: random.KeyLike, state: FilterState, row: Any
    ) -> tuple[FilterState, FilterInfo]:
        """Assimilate one more row: resample if need be, move, and weight."""
        return self._step(_row_keys(random.as_key(key), state.rows_seen), state, row)

    def _step(
        self, keys: PRNGKeyArray, state: FilterState, row: Any
    ) -> tuple[FilterState, FilterInfo]:
        count = self.num_particles
        log_weights = state.normalised_log_weights
        guess = self.model.look_ahead(state.particles, row)
        if guess is None:
            weights, log_total, ess = state.weights, jnp.zeros(()), state.ess
        else:
            guess = _floored(guess)
            # Only differences matter, and a large level would swallow the weights in float32.
            guess -= reductions.largest(guess)
            peak = reductions.largest(log_weights + guess)
            weights, total, ess = _exponentiate(log_weights + guess - peak)
            log_total = peak + jnp.log(total)

        def resample() -> tuple[PyTree, LogWeights, Array, Families | None]:
            ancestors, start = self.model.select(
                self.resampler, keys[0], state.particles, weights, row
            )
            ancestors = ancestors.astype(jnp.int32)
            start += log_total - jnp.log(count)
            if guess is not None:
                start -= self.model.gather(guess, ancestors)
            offspring = self.model.gather(state.particles, ancestors)
            offspring = self.model.rejuvenate(keys[0], offspring, state.particles, weights)
            families = state.families and state.families.resampled(weights, ancestors)
            return offspring, start, ancestors, families

        def keep() -> tuple[PyTree, LogWeights, Array, Families | None]:
            return state.particles, log_weights, lax.iota(jnp.int32, count), state.families

        resampled: Any
        if self.ess_threshold in (0, 1):
            resampled = self.ess_threshold == 1
            particles, start, ancestors, families = resample() if resampled else keep()
        else:
            resampled = ess < self.ess_threshold * count
            particles, start, ancestors, families = loops.cond(resampled, resample, keep)
        particles, added = self.model.move(keys[1], particles, row)
        so_far = state.log_likelihood, state.rows_seen, families
        return _reweighted(particles, start, added, *so_far, resampled, ancestors)

    def run(
        self,
        key: random.KeyLike,
        rows: Any,
        record: Callable[[FilterState, FilterInfo], Any] = lambda state, info: None,
        state: FilterState | None = None,
    ) -> tuple[FilterState, Any]:
        """Assimilate every row, from the start or from an earlier `state`.

        Returns the last state, and what `record` gave at each row, stacked. Memory is O(particles)
        plus whatever is recorded. Under `grad` each row's population is kept, and the work within
        a row is done again.
        """
        key, first = random.as_key(key), None
        if fresh := state is None:
            state, info = self.init(key, trees.take(rows, 0))
            first, rows = record(state, info), trees.take(rows, slice(1, None))
        assert state is not None
        numbers = state.rows_seen + jnp.arange(len(jax.tree.leaves(rows)[0]), dtype=jnp.int32)

        def assimilate(
            state: FilterState, inputs: tuple[PRNGKeyArray, Any]
        ) -> tuple[FilterState, Any]:
            state, info = self._step(inputs[0], state, inputs[1])
            return state, record(state, info)

        recomputed = jax.checkpoint(assimilate, prevent_cse=False)
        state, records = loops.scan(recomputed, state, (_row_keys(key, numbers), rows))
        return state, trees.prepend(first, records) if fresh else records


def gather(particles: PyTree, ancestors: Int32[Array, " n"]) -> PyTree:
    """The particles at valid indices, without a bounds check."""
    return jax.tree.map(
        lambda leaf: leaf.at[ancestors].get(mode="promise_in_bounds", wrap_negative_indices=False),
        particles,
    )


def _row_keys(key: PRNGKeyArray, row: Int32[Array, "*rows"]) -> PRNGKeyArray:
    """A key for resampling and a key for moving."""
    return random.keys_at(key, jnp.stack([2 * row, 2 * row + 1], axis=-1))


def _floored(guess: LogWeights) -> LogWeights:
    """A look-ahead that rules no particle out, since that would bias the likelihood."""
    usable = jnp.isfinite(guess)
    lowest = jnp.min(guess, where=usable, initial=jnp.inf)
    return jnp.where(usable, guess, jnp.where(usable.any(), lowest, 0.0))


def _exponentiate(log_weights: LogWeights) -> tuple[Array, Array, Array]:
    """The weights, their sum and their effective sample size."""
    weights = jnp.exp(log_weights)
    total, squares = reductions.total_and_squares(weights)
    return weights, total, total**2 / squares


def _reweighted(
    particles: PyTree,
    start: LogWeights,
    added: LogWeights,
    log_likelihood: Array,
    rows_seen: Array,
    families: Families | None,
    resampled: Any,
    ancestors: Array,
) -> tuple[FilterState, FilterInfo]:
    if added.shape != start.shape:
        raise TypeError(f"Expected log-weights of shape {start.shape}, not {added.shape}.")
    log_weights = start + added
    log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
    num_impossible = jnp.sum(log_weights == -jnp.inf, dtype=jnp.int32)
    peak = reductions.largest(log_weights)
    failed = peak == -jnp.inf
    # Kept relative to the peak: a large total would swallow the log of the sum when subtracted.
    log_weights = jnp.where(failed, 0.0, log_weights - peak)
    weights, total, ess = _exponentiate(log_weights)
    increment = peak + jnp.log(total)
    so_far = log_likelihood + increment, rows_seen + 1, families
    state = FilterState(particles, log_weights, weights, total, ess, *so_far)
    ess = jnp.where(failed, 0.0, ess)
    return state, FilterInfo(increment, ess, jnp.asarray(resampled), num_impossible, ancestors)
