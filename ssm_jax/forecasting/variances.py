"""The variance of a forecast under many sets of sources, without keeping its draws."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssm_jax.forecasting import batch_means
from ssm_jax.forecasting import projection as projections
from ssm_jax.forecasting import sources as source_sets
from ssm_jax.forecasting.projection import Draw, Projection
from ssm_jax.forecasting.sources import Switches
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit
from ssm_jax.progress import Progress


def batch_sums(
    projection: Projection,
    centre: Draw,
    sources: dict[str, Switches],
    membership: Bool[np.ndarray, "sets sources"],
    linearise: bool,
    draws: int,
    progress: Progress,
) -> tuple[Float[np.ndarray, "batches cells"], Float[np.ndarray, "batches sets cells"]]:
    """For each batch, its sound draws and their squared distances from the overall mean."""
    # First-order effects add, so one run of each source serves every set.
    switches = source_sets.stacked(
        sources, np.eye(len(sources), dtype=bool) if linearise else membership
    )
    sums, edges = membership * 1.0 if linearise else None, batch_means.edges(draws)
    size = projections.even_size(np.diff(edges).max(), projection.chunk_size(len(membership)))
    projection, centre, switches = trees.on_device((projection, centre, switches))
    progress.begin("Partitioning", draws)
    batches = []
    for first, stop in itertools.pairwise(edges):
        moments: Any = None
        for chunk in projections.chunks(projection, draws, range(first, stop), size):
            real = np.arange(size) < chunk.count
            more = _moments(projection, centre, switches, sums, chunk.sources, chunk.numbers, real)
            parts = [np.asarray(part, float) for part in more]
            moments = parts if moments is None else _merged([moments, parts])
            progress.advance(chunk.count)
        batches.append(moments)
    mean = _merged(batches)[1]
    counts, means, squares = map(np.stack, zip(*batches, strict=True))
    return counts[:, 0], squares + counts * (means - mean) ** 2


def _merged(parts: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pool counts, means and sums of squares (Chan, Golub & LeVeque 1983)."""
    counts, means, squares = map(np.stack, zip(*parts, strict=True))
    count = counts.sum(axis=0)
    mean = means[0] + (counts * (means - means[0])).sum(axis=0) / np.maximum(count, 1)
    return count, mean, (squares + counts * (means - mean) ** 2).sum(axis=0)


@jit
def _moments(
    projection: Projection,
    centre: Draw,
    switches: Switches,
    sums: Float[Array, "sets sources"] | None,
    sources: Array,
    numbers: Array,
    real: Array,
) -> tuple[Array, Array, Array]:
    def one(switches: Switches, source: Array, number: Array) -> Array:
        run = source_sets.run_with if sums is None else source_sets.first_order
        return trees.flatten(run(projection, centre, switches, source, number))

    values = jax.vmap(jax.vmap(one, (None, 0, 0), -1), (0, None, None))(switches, sources, numbers)
    if sums is not None:
        values = jnp.tensordot(sums, values, 1, precision="highest")
    # A draw that fails in any run is left out of all, to keep the random numbers common.
    sound = real & ~jnp.isnan(values).any(axis=0, keepdims=True)
    count = sound.sum(axis=-1)
    # Measuring from one of the draws makes the variance of a constant exactly 0.
    origin = jnp.nan_to_num(jnp.take_along_axis(values, sound.argmax(-1, keepdims=True), -1))
    gaps = jnp.where(sound, values - origin, 0.0)
    shift = gaps.sum(axis=-1, keepdims=True) / jnp.maximum(count, 1)[..., None]
    squares = jnp.where(sound, (gaps - shift) ** 2, 0.0).sum(axis=-1)
    return count, (origin + shift)[..., 0], squares
