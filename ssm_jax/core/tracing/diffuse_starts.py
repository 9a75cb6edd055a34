"""Refuses a diffuse initial state that the data cannot determine, whose posterior is improper."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssm_jax.core import dynamics, laws
from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import DataError
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced, jit_unoptimised
from ssm_jax.numerics.padding import padded, unpadded

# A singular value this many rounding errors wide is taken for 0.
_ROUNDINGS = 64


def check(model: Model, data: Data, rows: Row) -> None:
    """Name the diffuse numbers that can change together while no observation does."""
    designs = _designs(model, padded(rows, -1))
    if is_traced(designs):
        return
    designs = unpadded(designs, -3, len(data))
    names, least = np.array(traits(model).diffuse), _ROUNDINGS * np.finfo(designs.dtype).eps
    by_site = np.asarray(designs, float).reshape(len(data.lengths), -1, len(names))
    for site, design in zip(data.sites or [None], by_site, strict=True):
        if not np.isfinite(design).all():
            continue
        design = _in_units(_in_units(design[design.any(axis=1)], axis=1), axis=0)
        _, sizes, directions = np.linalg.svd(
            np.vstack([design, np.zeros((len(names),) * 2)]), False
        )
        if (free := np.linalg.norm(directions[sizes <= least], axis=0) > 1e-3).any():
            whose = f" of {data.site} {site}" if data.sites else ""
            raise DataError(
                f"The start is diffuse, but the data{whose} cannot "
                f"determine {describe_all(names[free].tolist(), 'numbers')}. There may be too few "
                "values, a season that is never observed, or a driver that is constant or follows "
                "the others. Leave that part out, or give it a proper initial law.",
                site=site,
            )


def _in_units(design: np.ndarray, axis: int) -> np.ndarray:
    norms = np.linalg.norm(design, axis=axis, keepdims=True)
    return design / np.where(norms > 0, norms, 1.0)


@jit_unoptimised
def _designs(model: Model, rows: Row) -> Float[Array, "*sites rows arguments diffuse"]:
    params = model.space.constrain(model.space.typical()[0])[0]
    return dynamics.over_sites(_design, model, params, rows)


def _design(model: Model, rows: Row) -> Float[Array, "rows arguments diffuse"]:
    """The slopes of the observations' laws in the diffuse noise, along a path with no other."""
    first, (first_size, size) = trees.take(rows, 0), traits(model).noise_sizes
    is_flat = laws.flat_noise(model.process.initial(first))[0]

    def arguments(x: object, u: Row) -> Array:
        found = []
        for stream in model.streams:
            seen = ~jnp.isnan(model.observed(stream, u))
            for leaf in jax.tree.leaves(dynamics.observation_law(model, stream, x, u)):
                counts = seen if jnp.shape(leaf) == seen.shape else seen.any()
                found.append(jnp.where(counts, leaf, 0.0))
        return trees.flatten(found)

    def step(x: object, u: Row) -> tuple[object, object]:
        return (dynamics.draw_step(model, x, u, Noise(jnp.zeros(size))),) * 2

    def along(flat: Array) -> Array:
        x = dynamics.draw_initial(model, first, Noise(jnp.zeros(first_size).at[is_flat].set(flat)))
        path = trees.prepend(x, jax.lax.scan(step, x, trees.take(rows, slice(1, None)))[1])
        return jax.vmap(arguments)(path, rows)

    # Off the guess, where a slope might vanish by symmetry.
    return jax.jacfwd(along)(0.1 * jnp.cos(1.0 + jnp.arange(is_flat.sum())))
