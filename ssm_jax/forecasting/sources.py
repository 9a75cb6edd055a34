"""The sources of forecast uncertainty, and how each is switched off."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ssm_jax.errors import suggest
from ssm_jax.forecasting import projection as projections
from ssm_jax.forecasting.projection import Draw, Projection
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit_brief

Centre = Literal["mean", "median"]
_PROBE_DRAWS, _MOST_PROBES = 64, 256


class Switches(NamedTuple):
    """What varies in a run. `draw` mirrors a `Draw`, with booleans that broadcast against it."""

    draw: Draw
    noisy: Bool[Array, ""]


def with_float_states(projection: Projection) -> Projection:
    """A mean state or a noise-free step is no whole number."""
    state = jax.tree.map(lambda leaf: np.asarray(leaf, float), projection.state)
    return eqx.tree_at(lambda p: p.state, projection, state)


def centre_of(projection: Projection, centre: Centre) -> Draw:
    """Where each source stands when it is off, on the scale that the model uses."""
    if centre not in ("mean", "median"):
        raise ValueError(f"centre={centre!r} is unknown. {suggest(centre, ['mean', 'median'])}")
    middle: Callable = getattr(np, centre)

    def of(draws: np.ndarray) -> np.ndarray:
        # The mean of equal numbers can differ from them by rounding.
        return np.where(np.ptp(draws, axis=0) == 0, draws[0], middle(np.asarray(draws, float), 0))

    return jax.tree.map(of, Draw(projection.params, projection.state, projection.future.members))


def run_with(
    projection: Projection, centre: Draw, switches: Switches, source: Array, number: Array
) -> PyTree:
    """One draw's future, with the sources that are off standing at their centre."""
    draw = jax.tree.map(jnp.where, switches.draw, projection.draw(source, number), centre)
    return projection.run(draw, number, switches.noisy)


def standard_sources(projection: Projection, centre: Draw) -> dict[str, Switches]:
    """Initial conditions, parameters, drivers and process error."""
    off = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), centre)
    on, shaping = jax.tree.map(np.logical_not, off), shaping_parameters(projection, centre)
    no, yes = np.False_, np.True_
    return {
        "initial": Switches(off._replace(state=on.state), no),  # type: ignore[arg-type]
        "parameter": Switches(off._replace(params=shaping), no),  # type: ignore[arg-type]
        "driver": Switches(off._replace(inputs=on.inputs), no),  # type: ignore[arg-type]
        "process": Switches(off._replace(params=jax.tree.map(np.logical_not, shaping)), yes),  # type: ignore[arg-type]
    }


def shaping_parameters(projection: Projection, centre: Draw) -> dict[str, np.ndarray]:
    """For each element of each parameter, whether it moves the noise-free forecast at all.

    One that does not can act only through the noise, and so belongs to the process source. Whole
    arrays are tried at once when there are many elements.
    """
    sizes = [leaf.size for leaf in jax.tree.leaves(centre.params)]
    if not sizes:
        return {}
    by_element = sum(sizes) <= _MOST_PROBES
    group = np.arange(sum(sizes)) if by_element else np.repeat(np.arange(len(sizes)), sizes)
    size = projections.even_size(_PROBE_DRAWS, projection.chunk_size(runs=int(group[-1]) + 2))
    moved = np.zeros(group[-1] + 1, bool)
    for chunk in projections.chunks(projection, _PROBE_DRAWS, range(_PROBE_DRAWS), size):
        moved |= _moves(projection, centre, group, len(moved), chunk.sources, chunk.numbers)
    return trees.unflatten(moved[group], centre.params)  # type: ignore[arg-type]


@jit_brief
def _moves(
    projection: Projection, centre: Draw, group: Array, count: int, sources: Array, numbers: Array
) -> Bool[Array, " count"]:
    def without(held: Array, source: Array, number: Array) -> Array:
        varying = trees.unflatten(group != held, centre.params)
        on = jax.tree.map(lambda _: True, centre)._replace(params=varying)
        return trees.flatten(run_with(states, centre, Switches(on, False), source, number))  # type: ignore[arg-type]

    # The whole state is watched, since a quantity can hide what a parameter does to it.
    states = eqx.tree_at(lambda p: p.target, projection, projections.Target(lambda x: x, None))
    runs = jax.vmap(lambda held: jax.vmap(lambda s, n: without(held, s, n))(sources, numbers))
    values = runs(jnp.arange(-1, count))
    tolerance = 64 * jnp.finfo(values.dtype).eps
    same = jnp.isclose(values[1:], values[:1], rtol=tolerance, atol=0, equal_nan=True)
    return ~same.all(axis=(1, 2))
