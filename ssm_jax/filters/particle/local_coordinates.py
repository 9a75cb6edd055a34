"""The coordinates in which Particle-MALA and Particle-mGRAD move a state.

Each random part of a law is mapped from its support to the real line, as a positive one is by its
logarithm, and divided by its sd, so that one step size suits parts in any units. For mGRAD a
jointly normal part is also turned to its principal axes, where its covariance is diagonal.

The sds and axes are those of a step from the centre of the initial law. They must not depend on the
path, and if they suit it poorly the kernels are slower but no less exact.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Float, PyTree
from numpyro.distributions.transforms import biject_to

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Law
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import inspect, traits
from ssm_jax.dist import noise as forms
from ssm_jax.filters.gaussian import linearise
from ssm_jax.filters.gaussian.linearise import Vector
from ssm_jax.filters.particle.backward_sampling import why_parents_are_fixed
from ssm_jax.filters.particle.deterministic_parts import with_random_parts
from ssm_jax.numerics import trees
from ssm_jax.numerics.jaxprs import affine
from ssm_jax.numerics.linalg import matmul

# They give the sd of a part that has no smooth noise form, to within about 5%.
_DRAWS = 256


class Axes(NamedTuple):
    """For one part, whose unconstrained value is `scale * (rotation @ z)`."""

    scale: Float[Array, " k"]
    rotation: Float[Array, "k k"] | None

    def to_axes(self, free: Float[Array, " k *n"]) -> Float[Array, " k *n"]:
        scaled = (free.T / self.scale).T
        return scaled if self.rotation is None else matmul(self.rotation.T, scaled)

    def from_axes(self, z: Float[Array, " k"]) -> Float[Array, " k"]:
        return self.scale * (z if self.rotation is None else matmul(self.rotation, z))


class LocalCoordinates(eqx.Module):
    """One row's `Axes` for each random part, by its place among the leaves of the state.

    If `has_moments`, the row's law is normal in them, with a diagonal covariance.
    """

    axes: dict[int, Axes]
    has_moments: bool = eqx.field(static=True)

    def from_state(self, law: Law, x: PyTree) -> Vector:
        """The coordinates of a value of `law`."""
        parts, leaves = _by_leaf(law, x), jax.tree.leaves(x)
        return trees.flatten([a.to_axes(_free(parts[n], leaves[n])) for n, a in self.axes.items()])

    def to_state(self, law: Law, z: Vector, like: PyTree) -> tuple[PyTree, Float[Array, ""]]:
        """The value of `law` at `z`, and the log of the Jacobian up to a constant."""
        parts, (leaves, structure) = _by_leaf(law, like), jax.tree.flatten(like)
        pieces = trees.split(z, [len(each.scale) for each in self.axes.values()])
        log_jacobian = jnp.zeros(())
        for (place, axes), piece in zip(self.axes.items(), pieces, strict=True):
            link = biject_to(parts[place].support)
            free = axes.from_axes(piece).reshape(link.inverse_shape(leaves[place].shape))
            leaves[place] = link(free).astype(leaves[place].dtype)
            log_jacobian += jnp.sum(link.log_abs_det_jacobian(free, leaves[place]))
        return with_random_parts(law, jax.tree.unflatten(structure, leaves)), log_jacobian

    def moments(self, law: Law, like: PyTree) -> tuple[Vector, Vector]:
        """The mean and variance of each coordinate."""
        parts, found = _by_leaf(law, like), []
        for place, axes in self.axes.items():
            mean, factor = map(axes.to_axes, _linearised(parts[place]))
            found.append((mean, _variances(factor)))
        return trees.concatenate(found)


def for_rows(model: Model, rows: Row, is_normal: bool) -> tuple[LocalCoordinates, LocalCoordinates]:
    """The coordinates of the first row, and those of the step into each row, stacked.

    `is_normal` says to take the steps for normal. The initial law need not be.
    """
    u, found = trees.take(rows, 0), traits(model)
    initial = model.process.initial(u)
    x = dynamics.as_state(model, laws.noise_free(initial), u)
    # Only what depends on the row is mapped, so a constant covariance is decomposed once.
    later = jax.vmap(lambda u: _of_law(dynamics.step_law(model, x, u), x, is_normal, {}))(rows)
    # However wide the initial law, the step after it holds the first state in place.
    widest = {
        place: axes.scale[min(1, len(rows.t) - 1)]
        for place, axes in later.axes.items()
        if found.initial_supports[place] == found.step_supports[place] != "joint"
    }
    is_normal &= all(map(_is_normal, _random_parts(initial))) and not found.diffuse
    return _of_law(initial, x, is_normal, widest), later


def _of_law(law: Law, x: PyTree, is_normal: bool, widest: dict[int, Array]) -> LocalCoordinates:
    def axes(place: int, part: nd.Distribution) -> Axes:
        if forms.is_smooth(part):
            sd = jnp.sqrt(_variances(factor := _linearised(part)[1]))
        else:
            draws = jax.vmap(lambda x: _free(part, x))(part.sample(jax.random.key(0), (_DRAWS,)))
            # Unlike the draws' sd, this is steady under heavy tails.
            sd = jnp.mean(jnp.abs(jnp.diff(draws, axis=0)), axis=0) * math.sqrt(math.pi) / 2
        sd = jnp.minimum(
            jnp.where(jnp.isfinite(sd) & (sd > 0), sd, 1.0), widest.get(place, jnp.inf)
        )
        if not is_normal or factor.ndim == 1:
            return Axes(sd, None)
        factor = jnp.where(jnp.isfinite(factor), factor / sd[:, None], 0.0)
        return Axes(sd, jnp.linalg.eigh(matmul(factor, factor.T))[1])

    parts = enumerate(_by_leaf(law, x))
    found = {place: axes(place, part) for place, part in parts if not laws.is_fixed(part)}
    return LocalCoordinates(found, is_normal and bool(found))


def _random_parts(law: Law) -> list[nd.Distribution]:
    return [part for part in laws.parts(law) if not laws.is_fixed(part)]


def _by_leaf(law: Law, x: PyTree) -> list[Any]:
    """The part that gives each leaf of the state. With a density, no part gives two."""
    structure: Any = jax.tree.structure(x)
    return structure.flatten_up_to(law)


def _free(part: nd.Distribution, value: Array) -> Float[Array, " k"]:
    return jnp.ravel(biject_to(part.support).inv(value))


def _free_draw(part: nd.Distribution, normal: Array) -> Float[Array, " k"]:
    return _free(part, forms.from_noise(part, normal))


def _linearised(part: nd.Distribution) -> tuple[Float[Array, " k"], Float[Array, " k *noise"]]:
    """A part's unconstrained centre, and its sds or, if it is joint, a root of its covariance."""
    draw, zeros = functools.partial(_free_draw, part), jnp.zeros(laws.noise_size(part))
    if forms.unwrap(part).event_shape or len(zeros) != math.prod(part.shape()):
        return linearise.with_jacobian(draw, zeros)
    return jax.jvp(draw, (zeros,), (jnp.ones_like(zeros),))


def _variances(factor: Float[Array, " k *noise"]) -> Float[Array, " k"]:
    return factor**2 if factor.ndim == 1 else jnp.sum(factor**2, axis=1)


def obstacle(model: Model, needs_normal: bool) -> str | None:
    """Why a model's state cannot be moved in these coordinates, as a clause; `None` if it can."""
    found = traits(model)
    if reason := why_parents_are_fixed(found):
        return reason
    if found.discrete:
        return "its state is discrete, and so has no gradient"
    if model.exact_streams:
        return "an exact stream pins its state"
    unmapped, not_normal = inspect(_obstacles_in_laws, model)
    return unmapped or (not_normal if needs_normal else None)


def _obstacles_in_laws(model: Model) -> tuple[str | None, str | None]:
    u, x = linearise.example_row(model), jax.tree.map(jnp.ones_like, traits(model).state)
    not_normal = None
    for name, law in (
        ("initial", model.process.initial(u)),
        ("step", dynamics.step_law(model, x, u)),
    ):
        for part in _random_parts(law):
            family = type(forms.unwrap(part)).__name__
            gives = f"{type(model.process).__name__}.{name} gives a {family}"
            try:
                biject_to(part.support)
            except NotImplementedError:
                return f"{gives}, whose support has no map to the real line", None
            if name == "step" and not _is_normal(part):
                not_normal = f"{gives}, which is not normal or lognormal"
    return None, not_normal


def _is_normal(part: nd.Distribution) -> bool:
    """Whether a random part is normal once it is unconstrained."""
    if not forms.is_smooth(part):
        return False
    if isinstance(linearise.normal_base(part), nd.Normal | nd.MultivariateNormal):
        return True
    return affine.is_affine(functools.partial(_free_draw, part), jnp.zeros(laws.noise_size(part)))
