"""Estimates a forecast's variance under each set of sources of uncertainty, keeping no draws."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from ssm_jax.forecasting.chunks import Futures, Values
from ssm_jax.forecasting.projection import Draw, Projection
from ssm_jax.numerics import trees
from ssm_jax.uncertainty import sources as source_sets
from ssm_jax.uncertainty.centres import draws_labels
from ssm_jax.uncertainty.sources import Switches


def under_sets(
    projection: Projection,
    centre: Draw,
    sources: dict[str, Switches],
    membership: Bool[np.ndarray, "sets sources"],
    linearise: bool,
    draws: int,
    mesh: Mesh | None,
    progress: bool,
) -> Futures:
    """The draws, with a run for each set of sources."""
    if draws_labels(projection):
        # A last set has no source on. Its variance is 0, so its estimate is the others' error.
        switches = source_sets.stacked(sources, np.pad(membership, ((0, 1), (0, 0))))
        pairs = _PairedRuns(projection, centre, switches)
        return Futures(pairs, projection, 2 * len(switches.noisy), draws, mesh, progress)
    # First-order effects add, so one run of each source serves every set.
    switches = source_sets.stacked(
        sources, np.eye(len(sources), dtype=bool) if linearise else membership
    )
    sums = membership * 1.0 if linearise else None
    simulate = eqx.Partial(_switched, projection, centre, switches, sums)
    return Futures(simulate, projection, len(membership), draws, mesh, progress)


class _PairedRuns(eqx.Module):
    """Two runs of each set, for a state with categories, which have no noise-free value.

    Without process error the forecast is instead their mean over that error. The runs then differ
    only in the categories drawn, so that their covariance is the variance of that mean.
    """

    projection: Projection
    centre: Draw
    switches: Switches

    def __call__(self, sources: Array, numbers: Array) -> Values:
        def run(flip: Array) -> Values:
            return _switched(
                self.projection, self.centre, self.switches, None, sources, numbers, flip
            )

        # No draw has a negative number.
        return jnp.concatenate(jax.vmap(run)(jnp.array([0, -1], numbers.dtype)))


def batch_sums(
    futures: Futures,
) -> tuple[Float[np.ndarray, "batches cells"], Float[np.ndarray, "batches sets cells"]]:
    """For each batch, its finite draws and their squared distances from the overall mean."""
    # Sums about a point near the mean lose no digits. The second pilot mends the rounding of the
    # first, so that the variance of a constant is exactly 0.
    pairs = futures.simulate if isinstance(futures.simulate, _PairedRuns) else None
    origin = np.zeros((futures.runs // (2 if pairs else 1), futures.cells), futures.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        for _ in range(2):
            count, gaps, _squares = futures.pilot_sums(eqx.Partial(_moments, origin))
            shift = np.nan_to_num(gaps / np.maximum(count, 1), posinf=0, neginf=0)
            origin = (origin + shift).astype(origin.dtype)
        counts, gaps, squares = futures.tally(eqx.Partial(_moments, origin), "Partitioning").sums
        mean = gaps.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        squares = squares - 2 * mean * gaps + counts[:, None] * mean**2
        if pairs:
            error = np.where(pairs.switches.noisy[:-1, None], 0.0, squares[:, -1:])
            squares = squares[:, :-1] - error
        return counts, squares


def _switched(
    projection: Projection,
    centre: Draw,
    switches: Switches,
    sums: Float[Array, "sets sources"] | None,
    sources: Array,
    numbers: Array,
    flip: Array | None = None,
) -> Values:
    def one(switches: Switches, source: Array, number: Array) -> Array:
        given = projection, centre, switches, projection.draw(source, number), number
        if sums is not None:
            return trees.flatten(source_sets.first_order(*given))
        return trees.flatten(source_sets.run_with(*given, None if flip is None else number ^ flip))

    values = jax.vmap(jax.vmap(one, (None, 0, 0), -1), (0, None, None))(switches, sources, numbers)
    return values if sums is None else jnp.tensordot(sums, values, 1, precision="highest")


def _moments(origin: Float[Array, "sets cells"], values: Values) -> tuple[Array, Array, Array]:
    # A draw that fails in any run is left out of all, to keep the random numbers common.
    is_valid = ~jnp.isnan(values).any(axis=0)
    pairs = values.reshape(-1, len(origin), *values.shape[1:])
    gaps = jnp.where(is_valid, pairs - origin[..., None], 0.0)
    return is_valid, gaps[0] if len(gaps) == 1 else (gaps[0] + gaps[1]) / 2, gaps[0] * gaps[-1]
