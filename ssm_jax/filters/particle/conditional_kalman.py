"""The Kalman filter that each particle of the Rao-Blackwellised filter carries for its linear part.

The linear part is `z = mean + root @ e`, for a standard normal `e`. A row changes what `e` means by
linear maps, so running those backward draws a path. No covariance is formed or inverted, which
suits float32 and allows lags.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import kalman_recursions, linearise
from ssm_jax.filters.gaussian.kalman_recursions import Gaussian
from ssm_jax.filters.gaussian.linearise import Measurement, Transition
from ssm_jax.filters.particle.linear_part import LinearPart
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.linalg import matmul

Vector = Float[Array, " d"]
Matrix = Float[Array, "d d"]


class MixtureParticle(NamedTuple):
    """A particle: the leaves that were drawn, and the normal law of the others."""

    rest: list[Array]
    mean: Vector
    root: Matrix


def law_into(
    model: Model, part: LinearPart, z: Vector, before: MixtureParticle | None, u: Row
) -> laws.Law:
    """The law of the whole state at row `u`, or at the first row if there is nothing `before`."""
    if before is None:
        return model.process.initial(u)
    return dynamics.step_law(model, part.state(z, before.rest), u)


def assimilate(
    model: Model, part: LinearPart, before: MixtureParticle | None, rest: list[Array], u: Row
) -> tuple[MixtureParticle, Float[Array, ""], Transition]:
    """The particle at row `u`, whose `rest` is drawn, and the density of `part.streams` there.

    The last result is the step back from its `e` to that of the particle `before`.
    """
    origin = jnp.zeros(part.size)

    def linear_laws(z: Vector) -> list:
        return part.split(laws.parts(law_into(model, part, z, before, u)))[0]

    def move(z: Vector, noise: Array) -> Vector:
        new = part.vector(laws.draw(linear_laws(z), Noise(noise)))
        return new if before is None or u.active is None else jnp.where(u.active, new, z)

    step = Transition(*_affine(move, origin, laws.noise_size(linear_laws(origin))))
    e, log_density = Gaussian(origin[:, None], jnp.eye(part.size)), jnp.zeros(())
    old = e if before is None else Gaussian(before.mean[:, None], before.root)
    (mean, root), back = kalman_recursions.predict(old, step)
    if part.streams:
        each = [_scalars(model, part, stream, mean[:, 0], rest, u) for stream in part.streams]
        y = trees.concatenate(each)
        e, new = kalman_recursions.update(e, y._replace(matrix=matmul(y.matrix, root)))
        peaks, scores = kalman_recursions.standardised(new.errors, new.variance, y)
        log_density = jnp.sum(peaks - 0.5 * scores[:, 0] ** 2)
    after = MixtureParticle(rest, (mean + matmul(root, e.mean))[:, 0], matmul(root, e.spread))
    shift, scale = (matmul(back.matrix, each) for each in e)
    return after, log_density, Transition(shift[:, 0], scale, back.factor)


def _affine(
    function: Callable[[Vector, Array], Array], origin: Vector, size: int
) -> tuple[Array, Array, Array]:
    """An affine function's value at 0, and its slopes in `z` and in `size` numbers of noise."""
    zero_noise = jnp.zeros(size)
    value, matrix = linearise.with_jacobian(lambda z: function(z, zero_noise), origin)
    return value, matrix, linearise.with_jacobian(lambda e: function(origin, e), zero_noise)[1]


def _scalars(
    model: Model, part: LinearPart, stream: str, mean: Vector, rest: list[Array], u: Row
) -> Measurement:
    """A stream as observations of the distance of `z` from its predicted `mean`."""

    def law(z: Vector) -> laws.Law:
        return linearise.stream_law(model, stream, part.state(z, rest), u)

    y, origin = jnp.ravel(model.observed(stream, u)), jnp.zeros_like(mean)
    seen, is_logged = ~jnp.isnan(y), traits(model).streams[stream].values == "positive"
    y = jnp.log(jnp.where(seen, y, 1.0)) if is_logged else jnp.where(seen, y, 0.0)
    found = _affine(lambda z, e: linearise.observed_from_noise(law(z), e), origin, len(y))
    offset, matrix, factor = (linearise.where_seen(seen, each) for each in found)
    residual, log_jacobian = y - offset - matmul(matrix, mean), -y * is_logged
    if len(y) == 1:
        return Measurement(
            residual, matrix, jnp.where(seen, jnp.abs(factor[0]), 1.0), seen, log_jacobian
        )
    return linearise.decorrelated(residual, matrix, factor, seen, log_jacobian)


def completed(
    model: Model, part: LinearPart, rows: Row, rests: list[Array], key: PRNGKeyArray
) -> PyTree:
    """A path of whole states: these `rests`, and the linear part drawn given all the data."""

    def forward(
        before: MixtureParticle, inputs: tuple[list[Array], Row]
    ) -> tuple[MixtureParticle, tuple]:
        after, _, back = assimilate(model, part, before, *inputs)
        return after, (after, back)

    def backward(e: Vector, inputs: tuple[Transition, Array]) -> tuple[Vector, Vector]:
        back, free = inputs
        return back.offset + matmul(back.matrix, e) + matmul(back.factor, free), e

    first = assimilate(model, part, None, *trees.take((rests, rows), 0))[0]
    later, backs = jax.lax.scan(forward, first, trees.take((rests, rows), slice(1, None)))[1]
    last = random.normal(random.keys_at(key, 0), (part.size,))
    free = random.normal(random.keys_at(key, 1), backs.factor.shape[::2])
    scores = trees.prepend(*jax.lax.scan(backward, last, (backs, free), reverse=True))
    return jax.vmap(lambda own, e: state_at(part, own, e))(trees.prepend(first, later), scores)


def state_at(part: LinearPart, particle: MixtureParticle, e: Vector) -> PyTree:
    """A particle's whole state for one value of `e`."""
    return part.state(particle.mean + matmul(particle.root, e), particle.rest)


def mean_state(part: LinearPart, particle: MixtureParticle) -> PyTree:
    """The mean of a particle's whole state. A logged part is lognormal."""
    leaves = part.split(jax.tree.leaves(part.like))[0]
    logged = trees.flatten([jnp.full(x.shape, n) for x, n in zip(leaves, part.logged, strict=True)])
    return part.state(particle.mean + logged * jnp.sum(particle.root**2, 1) / 2, particle.rest)
