"""`ssm.partition`: forecast variance, split among its sources and their interactions."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from ssm_jax.core.labels import Axes
from ssm_jax.errors import warn
from ssm_jax.forecasting import projection as projections
from ssm_jax.forecasting import sources as source_sets
from ssm_jax.forecasting.forecast import report_failures
from ssm_jax.forecasting.future import Horizon
from ssm_jax.forecasting.projection import Draw, Projection, Quantity
from ssm_jax.forecasting.sources import Centre, Switches
from ssm_jax.inference.fit import Fit
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit
from ssm_jax.progress import Progress

_BATCHES = 40
_NOISY_TOTAL = 0.15


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Partition:
    """Forecast variance by source. Tables are indexed as a `Forecast`'s are.

    Attributes:
        terms: The main effects and the interactions (`initial:parameter`, ...), which sum to
            `total`. An interaction may be negative.
        total: The variance of the forecast.
        shares: `terms / total`.
        shapley: Each source's share when every interaction is divided equally among its sources.
        mcse: The Monte Carlo standard errors of `terms`; `share_mcse` holds those of `shares`.
    """

    terms: pd.DataFrame
    total: pd.Series
    shares: pd.DataFrame
    shapley: pd.DataFrame
    mcse: pd.DataFrame
    share_mcse: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A long table: a row for each time and term, with variance, share and mcse."""
        tables = {"variance": self.terms, "share": self.shares, "mcse": self.mcse}
        stacked = {k: v.rename_axis(columns="term").stack() for k, v in tables.items()}
        return pd.DataFrame(stacked).reset_index()

    def _overview(self) -> pd.DataFrame:
        main = self.shares[self.shapley.columns]
        return main.assign(interactions=1 - main.sum(axis=1), sd=np.sqrt(self.total))

    def __repr__(self) -> str:
        return "Shares of forecast variance\n" + self._overview().round(3).to_string(max_rows=60)

    def _repr_html_(self) -> str:
        return "<p>Shares of forecast variance</p>" + self._overview().round(3).to_html(max_rows=60)


def partition(
    fit: Fit,
    *,
    horizon: Horizon,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    centre: Centre = "mean",
    draws: int | None = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Partition:
    """Split forecast variance among initial conditions, parameters, drivers and process error.

    The forecast is run for all 16 sets `S` of sources that are on, with common random numbers,
    giving variances `V(S)`. The term of a set is `sum((-1)^(|S| - |R|) V(R) for R in subsets of S)`:
    what it adds beyond its parts (Tredennick, "A simulation-based approach for quantifying and
    partitioning uncertainty to improve forecasts of dynamic processes", Eqs. 7-16). A parameter
    that acts only through the process noise belongs to the process source.

    Monte Carlo errors are batch means over consecutive posterior draws, so they cover the error of
    the chains too, apart from that in the centres.

    Args:
        fit, horizon, inputs, quantity, key: As for `ssm.forecast`.
        centre: Where a source that is off stands: at its `"mean"` or its `"median"`. Process error
            that is off leaves each step its noise-free value.
        draws: By default, whole passes through the posterior draws, to at least 40,000.
        progress: Show a bar.
    """
    projection, axes = projections.project(fit, horizon, inputs, quantity, None, key)
    projection = source_sets.with_float_states(projection)
    draws = projections.number_of_draws(projection, draws, at_least=40_000)
    middle = source_sets.centre_of(projection, centre)
    sources = source_sets.standard_sources(projection, middle)

    sets = [s for n in range(len(sources) + 1) for s in itertools.combinations(sources, n)]
    switches = _stacked_switches(sources, sets)
    with Progress(progress) as bar:
        counts, squares = _batch_sums(projection, middle, switches, draws, bar)
    label = _labeller(axes, projection.report_like())
    report_failures(label({"failed": draws - counts.sum(axis=0)})["failed"], draws)
    return _decompose(sets, counts, squares, label)


def _stacked_switches(sources: dict[str, Switches], sets: list[tuple[str, ...]]) -> Switches:
    membership = np.array([[name in each for name in sources] for each in sets])
    return jax.tree.map(
        lambda *masks: np.tensordot(membership * 1, np.stack(masks) * 1, 1) > 0, *sources.values()
    )


def _batch_sums(
    projection: Projection, centre: Draw, switches: Switches, draws: int, progress: Progress
) -> tuple[Float[np.ndarray, "batches cells"], Float[np.ndarray, "batches sets cells"]]:
    """For each batch, its sound draws and their squared distances from the overall mean."""
    edges = np.linspace(0, draws, min(_BATCHES, draws) + 1).astype(int)
    size = projections.even_size(np.diff(edges).max(), projection.chunk_size(len(switches.noisy)))
    projection, centre, switches = trees.on_device((projection, centre, switches))
    progress.begin("Partitioning", draws)
    batches = []
    for first, stop in itertools.pairwise(edges):
        moments = None
        for chunk in projections.chunks(projection, draws, range(first, stop), size):
            real = np.arange(size) < chunk.count
            more = _moments(projection, centre, switches, chunk.sources, chunk.numbers, real)
            more = tuple(np.asarray(part, float) for part in more)
            moments = more if moments is None else _merged([moments, more])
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
    sources: Array,
    numbers: Array,
    real: Array,
) -> tuple[Array, Array, Array]:
    def one(switches: Switches, source: Array, number: Array) -> Array:
        return trees.flatten(source_sets.run_with(projection, centre, switches, source, number))

    values = jax.vmap(jax.vmap(one, (None, 0, 0), -1), (0, None, None))(switches, sources, numbers)
    # A draw that fails in any run is left out of all, to keep the random numbers common.
    sound = real & ~jnp.isnan(values).any(axis=0, keepdims=True)
    count = sound.sum(axis=-1)
    # Measuring from one of the draws makes the variance of a constant exactly 0.
    origin = jnp.nan_to_num(jnp.take_along_axis(values, sound.argmax(-1, keepdims=True), -1))
    gaps = jnp.where(sound, values - origin, 0.0)
    shift = gaps.sum(axis=-1, keepdims=True) / jnp.maximum(count, 1)[..., None]
    squares = jnp.where(sound, (gaps - shift) ** 2, 0.0).sum(axis=-1)
    return count, (origin + shift)[..., 0], squares


def _labeller(axes: Axes, like: PyTree) -> Any:
    """A function that makes a table by time from columns of flat cells."""
    return lambda columns: axes.table({k: trees.unflatten(v, like) for k, v in columns.items()})


def _decompose(
    sets: list[tuple[str, ...]], counts: np.ndarray, squares: np.ndarray, label: Any
) -> Partition:
    signs = np.array([[(-1) ** len({*s} - {*r}) * ({*r} <= {*s}) for r in sets] for s in sets[1:]])
    names, batches = [":".join(each) for each in sets[1:]], len(counts)

    def table(values: np.ndarray) -> pd.DataFrame:
        return label(dict(zip(names, values, strict=True)))

    def error(deviations: np.ndarray) -> np.ndarray:
        return np.sqrt((deviations**2).sum(axis=0) * batches / (batches - 1))

    with np.errstate(invalid="ignore", divide="ignore"):
        parts = squares / (counts.sum(axis=0) - 1)
        weights = (counts / counts.sum(axis=0))[:, None]
        term_parts, total_parts = np.einsum("sr,brc->bsc", signs, parts), parts[:, -1:]
        terms, total = term_parts.sum(axis=0), total_parts.sum(axis=0)
        shares = terms / total
        share_errors = error(term_parts - shares * total_parts) / total
        total_error = np.nan_to_num(error(total_parts - weights * total) / total)
    if total_error.max() > _NOISY_TOTAL or np.isinf(total).any():
        warn(
            f"The total variance has a Monte Carlo error of up to {total_error.max():.0%}, so a "
            "few extreme draws rule it. Ask for more draws, or partition a tamer quantity, such "
            "as the logarithm."
        )
    shapley = {
        source: sum(
            share / len(s) for s, share in zip(sets[1:], shares, strict=True) if source in s
        )
        for source in sets[-1]
    }
    return Partition(
        terms=table(terms),
        total=label({"total": total[0]})["total"],
        shares=table(shares),
        shapley=label(shapley),
        mcse=table(error(term_parts - weights * terms)),
        share_mcse=table(share_errors),
    )
