"""Finds a model's state-space matrices by automatic differentiation, for the Kalman filters.

They are exact for a linear Gaussian model, and otherwise hold to first order. The state becomes one
vector `z`, which holds the logarithm of each part that is positive by construction. A step is then
a function of `z` and standard normal noise, and its Jacobians are the transition matrix and a
square root of the noise covariance. Models here have fixed parameters.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Bool, Float, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Law, Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import needed_inputs, traits
from ssm_jax.dist import noise as forms
from ssm_jax.numerics import linalg, trees
from ssm_jax.numerics.jaxprs import affine

Vector = Float[Array, " d"]


class Transition(NamedTuple):
    """`z' = offset + matrix z + factor noise`."""

    offset: Vector
    matrix: Float[Array, "d d"]
    factor: Float[Array, "d noise"]


class Measurement(NamedTuple):
    """One row's observations as independent scalars: `value[i] ~ N(matrix[i] z, sd[i])`.

    `log_jacobian` turns the density of each value into a density of the data as given.
    """

    value: Float[Array, " k"]
    matrix: Float[Array, "k d"]
    sd: Float[Array, " k"]
    seen: Bool[Array, " k"]
    log_jacobian: Float[Array, " k"]


class Coordinates(NamedTuple):
    """The map between a state and its vector `z`. Both fields are shaped like the state."""

    like: PyTree
    logged: PyTree

    @property
    def is_logged(self) -> Bool[np.ndarray, " d"]:
        flags = jax.tree.map(lambda leaf, log: np.full(leaf.size, log), self.like, self.logged)
        return np.concatenate(jax.tree.leaves(flags))

    @property
    def origin(self) -> Vector:
        return jnp.zeros(len(self.is_logged))

    def to_state(self, z: Vector) -> PyTree:
        parts = trees.unflatten(z, self.like)
        return jax.tree.map(lambda leaf, log: jnp.exp(leaf) if log else leaf, parts, self.logged)

    def from_state(self, x: PyTree) -> Vector:
        parts = jax.tree.map(lambda leaf, log: jnp.log(leaf) if log else leaf, x, self.logged)
        return trees.flatten(parts)


def example_row(model: Model) -> Row:
    """A row of ones with every column that the model reads, for tracing."""
    reads, one = needed_inputs(traits(model)), np.ones(())
    names = reads.now | {c for stream in model.streams for c in model.columns_of(stream)}
    columns, before = (dict.fromkeys(each, jnp.asarray(one)) for each in (names, reads.before))
    return Row(jnp.asarray(one), jnp.asarray(one), columns, before)


def coordinates(model: Model) -> Coordinates:
    """Put on the log scale the parts drawn from positive laws, and their lags."""
    like, u = traits(model).state, example_row(model)
    structure, seeds = jax.tree.structure(like), []

    def step(x: PyTree, normal: Array) -> PyTree:
        law = dynamics.step_law(model, x, u)
        supports = _by_leaf(model.process.initial(u), x), _by_leaf(law, x)
        for first, later in zip(*supports, strict=True):
            drawn = later == "positive" and first != "real"
            seeds.append((drawn, later == "fixed" and first == "positive"))
        return laws.draw(law, Noise(normal, jax.random.key(0)))

    kinds = affine.dependence(step, like, jnp.zeros(dynamics.noise_sizes(model, u)[1]))
    logged = [any(pair) for pair in seeds]
    for _ in seeds:
        inputs = [affine.EXPONENTIAL if log else affine.AFFINE for log in (*logged, False)]
        results = zip(seeds, kinds(inputs), strict=True)
        logged = [drawn or kind is affine.EXPONENTIAL for (drawn, _), kind in results]
    return Coordinates(like, jax.tree.unflatten(structure, logged))


def _by_leaf(law: Law, x: PyTree) -> list[str]:
    """For each leaf of the state, `"fixed"` or the support of the part of the law that gives it."""

    def of_part(part: Any, own: PyTree) -> list[str]:
        if isinstance(takes := getattr(part, "takes", None), tuple):
            return ["real" if kind == "any" else kind for kind in takes]
        return ["fixed" if laws.is_fixed(part) else _support(part)] * len(jax.tree.leaves(own))

    return jax.tree.leaves(laws.map_parts(of_part, law, x))


def _support(part: Any) -> str:
    if laws.is_fixed(part) or not isinstance(part, nd.Distribution):
        return "unknown"
    support = forms.unwrap(part).support
    while isinstance(support, nd.constraints.independent):
        support = support.base_constraint
    names = {type(nd.constraints.positive): "positive", type(nd.constraints.real): "real"}
    return names.get(type(support), "unknown")


def normal_base(part: Any) -> nd.Distribution | None:
    """The law that `part` transforms, if that is normal or lognormal with its usual density."""
    part = forms.unwrap(part)
    if forms.is_rewritten(part, "log_prob"):
        return None
    if forms.has_own_form(part):
        is_plain = not part.event_shape and part.noise_size == math.prod(part.batch_shape)  # type: ignore[attr-defined]
        return part if is_plain and forms.is_smooth(part) and _support(part) == "positive" else None
    if isinstance(part, nd.TransformedDistribution):
        return normal_base(part.base_dist)
    return part if isinstance(part, nd.Normal | nd.MultivariateNormal) else None


def initial_map(model: Model, coords: Coordinates, u: Row) -> Callable[[Vector, Array], Vector]:
    """The initial `z` as a function of an ignored `z` and the noise."""
    return lambda _, normal: coords.from_state(dynamics.draw_initial(model, u, Noise(normal)))


def step_map(model: Model, coords: Coordinates, u: Row) -> Callable[[Vector, Array], Vector]:
    """The next `z` as a function of the last and the noise."""
    return lambda z, normal: coords.from_state(
        dynamics.draw_step(model, coords.to_state(z), u, Noise(normal))
    )


def transition(model: Model, coords: Coordinates, z: Vector, u: Row, first: bool) -> Transition:
    """The step into row `u` about `z`, or if `first` the initial law, whose matrix is 0."""
    move = (initial_map if first else step_map)(model, coords, u)
    zero_noise = jnp.zeros(dynamics.noise_sizes(model, u)[0 if first else 1])
    value, matrix = with_jacobian(lambda z: move(z, zero_noise), z)
    factor = with_jacobian(lambda normal: move(z, normal), zero_noise)[1]
    return Transition(value - linalg.matmul(matrix, z), matrix, factor)


def with_jacobian(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """A function's value and Jacobian, in forward mode."""
    return jax.vmap(lambda t: jax.jvp(function, (at,), (t,)), out_axes=(None, 1))(jnp.eye(len(at)))


def stream_law(model: Model, stream: str, x: PyTree, u: Row) -> nd.Distribution:
    """A stream's distribution, with an element for each of its columns."""
    law, shape = dynamics.observation_law(model, stream, x, u), model.observed(stream, u).shape
    return law if law.shape() == shape else law.expand(shape)


def observed_from_noise(law: nd.Distribution, normal: Array) -> Array:
    """A draw of a stream, on the log scale if it is positive."""
    y = jnp.ravel(forms.from_noise(law, normal))
    return jnp.log(y) if _support(law) == "positive" else y


class StreamMoments(NamedTuple):
    """A stream's values, on the log scale if it is lognormal, and their law given the state.

    `spread` holds standard deviations, or is a square root of the covariance if it is a matrix.
    """

    value: Float[Array, " k"]
    log_jacobian: Float[Array, " k"]
    mean: Float[Array, " k"]
    spread: Float[Array, " k *k"]


def stream_moments(
    model: Model, coords: Coordinates, stream: str, z: Vector, u: Row
) -> StreamMoments:
    """A stream that is not a transform of a normal is described by its mean and variance."""
    y, x = jnp.ravel(model.observed(stream, u)), coords.to_state(z)
    if exact := model.exact_streams.get(stream):
        logged, mean = exact.part(coords.logged), exact.part(trees.unflatten(z, coords.like))
        spread = jnp.zeros(len(y))
    elif (base := normal_base(law := stream_law(model, stream, x, u))) is not None:
        logged = _support(law) == "positive"
        draw, zeros = functools.partial(observed_from_noise, law), jnp.zeros(len(y))
        if not base.event_shape and laws.allows_partial(law):
            # Each value has a noise of its own, so one slope gives every sd.
            mean, spread = jax.jvp(draw, (zeros,), (jnp.ones(len(y)),))
            valid = jnp.all(getattr(base, "scale", 0) >= 0)
            spread = jnp.where(valid, jnp.abs(spread), jnp.nan)
        else:
            mean, spread = with_jacobian(draw, zeros)
    else:
        logged, mean, spread = False, law.mean, jnp.sqrt(jnp.ravel(law.variance))
    value = jnp.log(y) if logged else y
    return StreamMoments(value, -value if logged else jnp.zeros(len(y)), jnp.ravel(mean), spread)


def where_seen(seen: Bool[Array, " k"], values: Float[Array, " k *rest"]) -> Array:
    """`values`, with 0 for what is missing."""
    return trees.select(seen, values, jnp.zeros_like(values))


def measurement(
    model: Model,
    coords: Coordinates,
    z: Vector,
    u: Row,
    is_masked: bool = True,
    streams: Sequence[str] | None = None,
) -> Measurement:
    """All or some streams at row `u`, about `z`. Correlated errors are whitened, over what is seen.

    Unless it `is_masked`, a blank may keep its slopes and sd, which then need not vary by row.
    """

    def one(stream: str) -> Measurement:
        y, log_jacobian, mean, spread = stream_moments(model, coords, stream, z, u)
        matrix = with_jacobian(lambda z: stream_moments(model, coords, stream, z, u).mean, z)[1]
        seen = ~jnp.isnan(jnp.ravel(model.observed(stream, u)))
        value = jnp.where(seen, y - mean + linalg.matmul(matrix, z), 0.0)
        if spread.ndim == 1 and not is_masked:
            return Measurement(value, matrix, spread, seen, where_seen(seen, log_jacobian))
        matrix, log_jacobian = (where_seen(seen, each) for each in (matrix, log_jacobian))
        if spread.ndim == 1:
            return Measurement(value, matrix, jnp.where(seen, spread, 1.0), seen, log_jacobian)
        return decorrelated(value, matrix, where_seen(seen, spread), seen, log_jacobian)

    return trees.concatenate([one(stream) for stream in streams or model.streams])


def decorrelated(
    value: Float[Array, " k"],
    matrix: Float[Array, "k d"],
    factor: Float[Array, "k noise"],
    seen: Bool[Array, " k"],
    log_jacobian: Float[Array, " k"],
) -> Measurement:
    """`value ~ N(matrix z, factor factor')` as independent scalars. Missing rows must hold 0."""
    whiten = linalg.inverse_cholesky(linalg.matmul(factor, factor.T) + jnp.diag(~seen * 1.0))
    value, matrix = linalg.matmul(whiten, value), linalg.matmul(whiten, matrix)
    log_jacobian += jnp.log(jnp.diag(whiten))
    return Measurement(value, matrix, jnp.ones_like(value), seen, log_jacobian)


def agreement(value: Array, error: Array) -> Array:
    """The log-likelihood of an exact observation of a known value: it agrees or is impossible."""
    return jnp.where(jnp.abs(error) <= 1e-9 + 1e-6 * jnp.abs(value), 0.0, -jnp.inf)
