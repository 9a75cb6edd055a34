"""One particle's Kalman filter for the linear part of its state, given the rest. Pure.

The linear part is `z = mean + root @ e`, for a standard normal `e`. A row changes what `e` means by
linear maps, so running those backward draws a path. No covariance is formed or inverted, which
suits float32 and allows lags.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import linearise
from ssm_jax.filters.particle.structured.linear_part import LinearPart
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.linalg import inverse_cholesky, matmul, triangular

Vector = Float[Array, " d"]
Matrix = Float[Array, "d d"]
_MOST_UNROLLED = 3


class Mixed(NamedTuple):
    """A particle: the leaves that were drawn, and the normal law of the others."""

    rest: list[Array]
    mean: Vector
    root: Matrix


class Link(NamedTuple):
    """What a row did to `e`: `basis @ [the last e, the step's noise] = shift + scale @ e`."""

    basis: Float[Array, "d d+noise"]
    shift: Vector
    scale: Matrix


class _Scalars(NamedTuple):
    """Independent observations, `miss[i] ~ N(matrix[i] @ (z - predicted mean), sd[i])`."""

    miss: Float[Array, " k"]
    matrix: Float[Array, "k d"]
    sd: Float[Array, " k"]
    seen: Bool[Array, " k"]
    log_jacobian: Float[Array, " k"]


def law_into(model: Model, part: LinearPart, z: Vector, before: Mixed | None, u: Row) -> laws.Law:
    """The law of the whole state at row `u`, or at the first row if there is nothing `before`."""
    if before is None:
        return model.process.initial(u)
    return dynamics.step_law(model, part.state(z, before.rest), u)


def take_in(
    model: Model, part: LinearPart, before: Mixed | None, rest: list[Array], u: Row
) -> tuple[Mixed, Float[Array, ""], Link]:
    """The particle at row `u`, whose `rest` is drawn, and the density of `part.streams` there."""
    origin = jnp.zeros(part.size)

    def linear_laws(z: Vector) -> list:
        return part.split(laws.parts(law_into(model, part, z, before, u)))[0]

    def move(z: Vector, noise: Array) -> Vector:
        new = part.vector(laws.draw(linear_laws(z), Noise(noise)))
        return new if before is None or u.active is None else jnp.where(u.active, new, z)

    mean, matrix, factor = _affine(move, origin, laws.noise_size(linear_laws(origin)))
    if before is not None:
        mean, matrix = mean + matmul(matrix, before.mean), matmul(matrix, before.root)
    root, basis = triangular(jnp.hstack([matrix, factor]))
    shift, scale, log_density = origin, jnp.eye(part.size), jnp.zeros(())
    if part.streams:
        each = [_scalars(model, part, stream, mean, rest, u) for stream in part.streams]
        y = jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *each)
        y, unroll = y._replace(matrix=matmul(y.matrix, root)), len(y.sd) <= _MOST_UNROLLED
        (shift, scale), terms = jax.lax.scan(_condition, (shift, scale), y, unroll=unroll)
        log_density = jnp.sum(terms)
    after = Mixed(rest, mean + matmul(root, shift), matmul(root, scale))
    return after, log_density, Link(basis, shift, scale)


def _affine(
    function: Callable[[Vector, Array], Array], origin: Vector, size: int
) -> tuple[Array, Array, Array]:
    """An affine function's value at 0, and its slopes in `z` and in `size` numbers of noise."""
    quiet = jnp.zeros(size)
    value, matrix = linearise.with_jacobian(lambda z: function(z, quiet), origin)
    return value, matrix, linearise.with_jacobian(lambda e: function(origin, e), quiet)[1]


def _scalars(
    model: Model, part: LinearPart, stream: str, mean: Vector, rest: list[Array], u: Row
) -> _Scalars:
    def law(z: Vector) -> laws.Law:
        return linearise.stream_law(model, stream, part.state(z, rest), u)

    y, origin = jnp.ravel(model.observed(stream, u)), jnp.zeros_like(mean)
    seen, is_logged = ~jnp.isnan(y), traits(model).streams[stream].values == "positive"
    y = jnp.log(jnp.where(seen, y, 1.0)) if is_logged else jnp.where(seen, y, 0.0)
    found = _affine(lambda z, e: linearise.observed_from_noise(law(z), e), origin, len(y))
    offset, matrix, factor = (trees.select(seen, each, jnp.zeros_like(each)) for each in found)
    miss, log_jacobian = y - offset - matmul(matrix, mean), -y * is_logged
    if len(y) == 1:
        return _Scalars(miss, matrix, jnp.where(seen, jnp.abs(factor[0]), 1.0), seen, log_jacobian)
    whiten = inverse_cholesky(matmul(factor, factor.T) + jnp.diag(~seen * 1.0))
    log_jacobian += jnp.log(jnp.diag(whiten))
    miss, matrix = matmul(whiten, miss), matmul(whiten, matrix)
    return _Scalars(miss, matrix, jnp.ones_like(y), seen, log_jacobian)


def _condition(law: tuple[Vector, Matrix], y: _Scalars) -> tuple[tuple[Vector, Matrix], Array]:
    """Potter's update of the mean and root of the predicted `e`, by one scalar."""
    shift, scale = law
    loading, error = matmul(scale.T, y.matrix), y.miss - matmul(y.matrix[None], shift)[0]
    variance = matmul(loading[None], loading)[0] + y.sd**2
    gain = matmul(scale, loading) / variance
    scale -= jnp.outer(gain, loading) / (1 + y.sd * jax.lax.rsqrt(variance))
    log_density = y.log_jacobian - 0.5 * (jnp.log(2 * jnp.pi * variance) + error**2 / variance)
    return (shift + gain * error, scale), jnp.where(y.seen, log_density, 0.0)


def completed(
    model: Model, part: LinearPart, rows: Row, rests: list[Array], key: PRNGKeyArray
) -> PyTree:
    """A path of whole states: these `rests`, and the linear part drawn given all the data."""

    def forward(before: Mixed, inputs: tuple[list[Array], Row]) -> tuple[Mixed, tuple[Mixed, Link]]:
        after, _, link = take_in(model, part, before, *inputs)
        return after, (after, link)

    def backward(e: Vector, inputs: tuple[Link, Array]) -> tuple[Vector, Vector]:
        (basis, shift, scale), free = inputs
        # What the later state does not show keeps its prior.
        shown = shift + matmul(scale, e) - matmul(basis, free)
        return (free + matmul(basis.T, shown))[: len(e)], e

    first = take_in(model, part, None, *trees.take((rests, rows), 0))[0]
    later, links = jax.lax.scan(forward, first, trees.take((rests, rows), slice(1, None)))[1]
    last = random.normal(random.keys_at(key, 0), (part.size,))
    free = random.normal(random.keys_at(key, 1), links.basis.shape[::2])
    scores = trees.prepend(*jax.lax.scan(backward, last, (links, free), reverse=True))
    return jax.vmap(lambda own, e: state_at(part, own, e))(trees.prepend(first, later), scores)


def state_at(part: LinearPart, particle: Mixed, e: Vector) -> PyTree:
    """A particle's whole state for one value of `e`."""
    return part.state(particle.mean + matmul(particle.root, e), particle.rest)


def mean_state(part: LinearPart, particle: Mixed) -> PyTree:
    """The mean of a particle's whole state. A logged part is lognormal."""
    leaves = part.split(jax.tree.leaves(part.like))[0]
    logged = trees.flatten([jnp.full(x.shape, n) for x, n in zip(leaves, part.logged, strict=True)])
    return part.state(particle.mean + logged * jnp.sum(particle.root**2, 1) / 2, particle.rest)
