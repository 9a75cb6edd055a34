"""The posterior of one series of `models.automatic`, from candidates that many series share.

As in the default engine, draws of the parameters are weighed by an approximate likelihood, and then
corrected by an unbiased filter. Here every series weighs the same draws, so they share the costly
part of the Kalman filter (Harrison & Stevens 1976, multi-process models of class I).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import gamma
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.parameters import Params
from ssm_jax.dist import quantiles
from ssm_jax.filters.gaussian import shared_gains
from ssm_jax.filters.gaussian.shared_gains import Design, Gains, Series, System
from ssm_jax.filters.particle import mixture_kalman
from ssm_jax.filters.particle.feynman_kac import FilterState, ParticleFilter, gather
from ssm_jax.filters.particle.genealogy import trace_back
from ssm_jax.filters.particle.resampling import systematic
from ssm_jax.numerics import random


class Candidates(NamedTuple):
    """Draws from a proposal, their matrices, and the log of their prior over the proposal."""

    params: Params
    system: System
    log_ratio: Float[Any, " candidates"]


class Drawn(NamedTuple):
    """Equally weighted draws of one series. `states` has every row, or else only the last.

    `effective_size` is that of the candidates' weights, and `distinct` counts the first particles
    that have a descendant among the draws.
    """

    params: Params
    states: PyTree
    log_evidence: Float[Array, ""]
    effective_size: Float[Array, ""]
    distinct: Int[Array, ""]


def log_likelihoods(
    system: System, gains: Gains, design: Design, series: Series, is_rounded: bool
) -> Float[Array, " candidates"]:
    """The approximate ones, which are enough to adapt the proposal and to learn a prior."""
    total = shared_gains.approximate(system, gains, design, series, is_rounded)[1]
    return shared_gains.integrated(total, series)[0]


def draw(
    candidates: Candidates,
    gains: Gains,
    design: Design,
    series: Series,
    key: PRNGKeyArray,
    *,
    draws: int,
    waves: int,
    is_rounded: bool,
    keeps_paths: bool,
) -> Drawn:
    """`waves` is the number of the seasons' harmonics."""
    system, keys = candidates.system, random.split(key, 5)
    by_row, total = shared_gains.approximate(system, gains, design, series, is_rounded)
    log_likelihood, shape, rate = shared_gains.integrated(total, series)
    log_weights = log_likelihood + candidates.log_ratio
    weights = jnp.nan_to_num(jax.nn.softmax(log_weights), nan=1.0)
    chosen = systematic(keys[0], weights, draws)
    sigma, log_ratio = _widened_sigma(keys[1], shape[chosen], rate[chosen])
    model = mixture_kalman.MixtureKalman(
        system, gains, design, series, by_row, chosen, sigma, log_ratio, is_rounded
    )
    last, innovations, ancestors = _filtered(ParticleFilter(model, draws), keys[2], keeps_paths)
    kept = systematic(keys[3], last.weights, draws)
    origin, chosen, sigma, _, mean, _ = mixture_kalman.of_each(last.particles, kept)
    if keeps_paths:
        own = jax.vmap(lambda end: trace_back(innovations, ancestors, end), out_axes=1)(kept)
        x = mixture_kalman.paths(keys[4], model, chosen, sigma, own).swapaxes(0, 1)
        # Rows that only pad repeat the last state.
        rows = jnp.minimum(jnp.arange(len(own)), design.length - 1)
        x = x[:, rows]
    else:
        x = mixture_kalman.last_states(keys[4], gains, chosen, sigma, mean)[:, None]
        rows = jnp.reshape(design.length - 1, 1)
    log_mean = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(candidates.log_ratio)
    shares = jnp.zeros(len(weights)).at[chosen].add(1 / draws)
    return Drawn(
        gather(candidates.params, chosen) | {"sigma": sigma},
        shared_gains.as_state(x, design.loadings[rows], waves),
        log_mean + last.log_likelihood,
        1 / jnp.sum(shares**2),
        1 + jnp.count_nonzero(jnp.diff(origin)),
    )


def _widened_sigma(key: PRNGKeyArray, shape: Array, rate: Array) -> tuple[Array, Array]:
    """Draws with about twice the variance of the approximate posterior, and its log ratio to them.

    An outlier in a short series can shift that posterior by an sd.
    """
    wider = jnp.minimum(shape, (shape + 1) / 2)
    z, w = random.normal(key, (2, len(shape)))
    precision = quantiles.unit_mean_gamma(z, w, wider)
    own, drawn = (gamma.logpdf(precision, each, scale=1 / each) for each in (shape, wider))
    return jnp.sqrt(rate / shape / precision), own - drawn


def _filtered(
    loop: ParticleFilter, key: PRNGKeyArray, records: bool
) -> tuple[FilterState, Array, Array]:
    """The last state and, if it `records`, each row's innovations and ancestors."""
    design, count = loop.model.design, loop.num_particles  # type: ignore[attr-defined]
    rows = len(design.loadings) if records else 1

    def step(
        row: Array, carry: tuple[FilterState, Array, Array]
    ) -> tuple[FilterState, Array, Array]:
        state, info = loop.step(key, carry[0], row)
        if not records:
            return state, *carry[1:]
        return (
            state,
            carry[1].at[row].set(state.particles.innovation),
            carry[2].at[row].set(info.ancestors),
        )

    first, info = loop.init(key, jnp.int32(0))
    innovations = jnp.zeros((rows, count)).at[0].set(first.particles.innovation)
    start = first, innovations, jnp.tile(info.ancestors, (rows, 1))
    return jax.lax.fori_loop(1, design.length, step, start)
