"""Finds the part of a state that is conditionally linear Gaussian, for Rao-Blackwellisation.

It is proved from the operations in the model's code, so the user need not declare it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.traits import inspect, traits
from ssm_jax.filters.gaussian import linearise
from ssm_jax.numerics import trees
from ssm_jax.numerics.jaxprs import affine
from ssm_jax.numerics.jaxprs.affine import AFFINE, CONSTANT

_MOST_SETS = 1024


class LinearPart(NamedTuple):
    """Some leaves of the state, which make the vector `z`. The others are the `rest`.

    Attributes:
        like: The shapes and types of the whole state.
        places: The numbers of the linear leaves.
        logged: For each of them, whether `z` holds its logarithm.
        streams: The streams that depend on `z`.
    """

    like: PyTree
    places: tuple[int, ...]
    logged: tuple[bool, ...]
    streams: tuple[str, ...]

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.split(jax.tree.leaves(self.like))[0])

    def split(self, leaves: list) -> tuple[list, list]:
        """The linear leaves of a state or a law, and the rest."""
        rest = [leaf for place, leaf in enumerate(leaves) if place not in self.places]
        return [leaves[place] for place in self.places], rest

    def vector(self, linear: list[Array]) -> Float[Array, " d"]:
        """`z`, from the linear leaves."""
        pairs = zip(linear, self.logged, strict=True)
        return trees.flatten([jnp.log(leaf) if log else leaf for leaf, log in pairs])

    def state(self, z: Float[Array, " d"], rest: list[Array]) -> PyTree:
        """The whole state."""
        leaves, structure = jax.tree.flatten(self.like)
        pairs = zip(trees.unflatten(z, self.split(leaves)[0]), self.logged, strict=True)
        linear, others = (jnp.exp(leaf) if log else leaf for leaf, log in pairs), iter(rest)
        chosen = [next(linear if place in self.places else others) for place in range(len(leaves))]
        return jax.tree.unflatten(structure, chosen)


def linear_part(model: Model) -> LinearPart | None:
    """The most leaves that qualify together, if any do.

    Given the rest, they must start, move and be observed as in a linear Gaussian model, as written
    or on the log scale. The rest must move without regard to them.
    """
    return inspect(_search, model)


def obstacle(model: Model) -> str | None:
    """Why there is nothing to Rao-Blackwellise, as a clause; `None` if there is."""
    if linear_part(model):
        return None
    return (
        "no entry of its state is linear Gaussian given the others, and is left out of their steps"
    )


def _search(model: Model) -> LinearPart | None:
    found = traits(model)
    if not found.has_density:
        return None
    like, structure = jax.tree.flatten(found.state)
    u, key = linearise.example_row(model), jax.random.key(0)
    x = jax.tree.map(jnp.ones_like, found.state)
    both = [laws.parts(law) for law in (model.process.initial(u), dynamics.step_law(model, x, u))]
    numbers = jax.tree.unflatten(structure, range(len(like)))
    pinned = jax.tree.leaves([exact.part(numbers) for exact in model.exact_streams.values()])
    able = [
        place
        for place, parts in enumerate(zip(*both, strict=True))
        if place not in pinned
        and jnp.issubdtype(like[place].dtype, jnp.floating)
        and all(laws.is_fixed(part) or linearise.normal_base(part) is not None for part in parts)
    ]
    drawn = {place for place in able if not all(laws.is_fixed(parts[place]) for parts in both)}
    if not drawn:
        return None
    positive = jax.tree.leaves(linearise.coordinates(model).logged)
    logged = [log and place in able for place, log in enumerate(positive)]
    streams = [stream for stream in model.streams if stream not in model.exact_streams]

    def outcomes(values: list[Array], noises: list[Array], error: Array) -> list[list[Array]]:
        """Each leaf's next value; each stream's density, and its value as a function of noise."""
        leaves = [jnp.exp(v) if log else v for v, log in zip(values, logged, strict=True)]
        x, moved, densities, seen = jax.tree.unflatten(structure, leaves), [], [], []
        for place, part in enumerate(laws.parts(dynamics.step_law(model, x, u))):
            value = laws.draw(part, Noise(jnp.full(laws.noise_size(part), noises[place]), key))
            moved.append(jnp.log(value) if logged[place] else value)
        for stream in streams:
            law = linearise.stream_law(model, stream, x, u)
            densities.append(laws.observed_log_density(law, model.observed(stream, u)))
            normal = jnp.full(len(model.columns_of(stream)), error)
            is_normal = linearise.normal_base(law) is not None
            seen.append(linearise.observed_from_noise(law, normal) if is_normal else error**2)
        return [moved, densities, seen]

    def first(noises: list[Array]) -> list[Array]:
        parts = laws.parts(model.process.initial(u))
        values = [
            laws.draw(parts[n], Noise(jnp.full(laws.noise_size(parts[n]), noises[n]))) for n in able
        ]
        return [jnp.log(v) if logged[n] else v for n, v in zip(able, values, strict=True)]

    noises = [jnp.zeros(())] * len(like)
    begun = affine.dependence(first, noises)([AFFINE] * len(like))
    able = [place for place, kind in zip(able, begun, strict=True) if kind in (CONSTANT, AFFINE)]
    kinds_of = affine.dependence(outcomes, like, noises, noises[0])
    sets = (s for size in range(len(able), 0, -1) for s in itertools.combinations(able, size))
    for places in itertools.islice(filter(drawn.intersection, sets), _MOST_SETS):
        given = [AFFINE if place in places else CONSTANT for place in range(len(like))]
        moved, densities, seen = _pieces(kinds_of([*given, *given, AFFINE]), len(like))
        informative = [n for n, kind in enumerate(densities) if kind is not CONSTANT]
        if all(kind in (CONSTANT, own) for kind, own in zip(moved, given, strict=True)) and all(
            seen[n] is AFFINE for n in informative
        ):
            own = tuple(logged[place] for place in places)
            return LinearPart(found.state, places, own, tuple(streams[n] for n in informative))
    return None


def _pieces(kinds: list, leaves: int) -> tuple[list, list, list]:
    middle = (len(kinds) + leaves) // 2
    return kinds[:leaves], kinds[leaves:middle], kinds[middle:]
