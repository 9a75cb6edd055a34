"""`ssm.partition`: forecast variance, split among its sources and their interactions."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.retries import retrying
from ssm_jax.errors import InPython, Message, ModelError, Option, suggest, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting import memory
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.batch_means import error
from ssm_jax.forecasting.forecast import by_time, report_failures
from ssm_jax.forecasting.future_rows import Horizon
from ssm_jax.forecasting.projection import Quantity
from ssm_jax.forecasting.request import Request
from ssm_jax.numerics import random
from ssm_jax.numerics.mesh import Devices
from ssm_jax.uncertainty import centres, variances
from ssm_jax.uncertainty import sources as source_sets

_HEADINGS = {
    "factorial": "Shares of forecast variance",
    "nested": "Shares of forecast variance, as each source is added in turn",
    "analytic": "Shares of forecast variance, to first order",
}
_FEWEST_SETS, _MOST_CROSSED = 4, 8
_LARGE_ERROR = 0.15
_MOST_INTERACTIONS = 0.6
Sets = list[tuple[str, ...]]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Partition:
    """Forecast variance by source. Tables are indexed as a `Forecast`'s are.

    Attributes:
        terms: The main effects and the interactions (`initial:parameter`, ...), which sum to
            `total`. An interaction may be negative.
        total: The variance of the forecast.
        shares: `terms / total`.
        shapley: Each source's share when every interaction is divided equally among its sources.
            `None` for the nested method, which does not tell interactions apart.
        mcse: The Monte Carlo standard errors of `terms`; `share_mcse` holds those of `shares`.
        sources: The names of the main effects.
        method: How the terms were found.
    """

    terms: pd.DataFrame
    total: pd.Series
    shares: pd.DataFrame
    shapley: pd.DataFrame | None
    mcse: pd.DataFrame
    share_mcse: pd.DataFrame
    sources: tuple[str, ...]
    method: str
    of_logarithm: bool = False

    def to_frame(self) -> pd.DataFrame:
        """A long table: a row for each time and term, with variance, share and mcse."""
        tables = {"variance": self.terms, "share": self.shares, "mcse": self.mcse}
        stacked = {k: v.rename_axis(columns="term").stack() for k, v in tables.items()}
        return pd.DataFrame(stacked).reset_index()

    def _overview(self) -> pd.DataFrame:
        table = self.shares[list(self.sources)]
        if self.method != "nested":
            table = table.assign(interactions=1 - table.sum(axis=1, skipna=False))
        return (table.round(3) + 0.0).assign(sd=np.sqrt(self.total).map("{:.4g}".format))

    def _heading(self) -> str:
        return _HEADINGS[self.method] + ", on the log scale" * self.of_logarithm

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._overview().to_string(max_rows=60)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self._overview().to_html(max_rows=60)}"


@retrying
def partition(
    fit: Fit,
    *,
    horizon: Horizon,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    action: Action | None = None,
    method: Literal["factorial", "nested", "analytic"] = "factorial",
    split: str | Sequence[str] = (),
    order: Sequence[str] | None = None,
    centre: centres.Centre = "mean",
    draws: int | None = None,
    devices: Devices = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Partition:
    """Split forecast variance among initial conditions, parameters, drivers and process error.

    The forecast is run for all sets `S` of sources that are on, with common random numbers,
    giving variances `V(S)`. A set's term is `sum((-1)^(|S| - |R|) V(R) for R in subsets of S)`:
    what it adds beyond its parts (Tredennick, "A simulation-based approach for quantifying and
    partitioning uncertainty to improve forecasts of dynamic processes", Eqs. 7-16). A parameter
    that acts only through the process noise belongs to the process source.

    Monte Carlo errors are batch means over consecutive posterior draws, so they cover the error of
    the chains too, apart from that in the centres.

    Args:
        fit, horizon, inputs, quantity, devices, progress, key: As for `ssm.forecast`.
        stream: Partition this stream's observations, with their error as a fifth source.
        action: Partition the forecast under this action.
        method: `"factorial"` is the above. `"nested"` switches the sources on one after another,
            and gives each what it adds. `"analytic"` linearises the forecast about its centre by
            automatic differentiation, so that a main effect is sensitivity squared times variance
            (Eq. 2 of the same paper) and the only interactions are covariances.
        split: `"parameter"` or `"driver"` makes each of those a source of its own; so does the
            name of one parameter or input.
        order: For `"nested"`, every source in the order of adding.
        centre: Where a source that is off stands: at its `"mean"` or its `"median"`. Process error
            that is off leaves each step its noise-free value.
        draws: By default, whole passes through the posterior draws, to at least 40,000. None is
            kept, so memory does not grow with them.
    """
    if method not in _HEADINGS:
        raise ValueError(f"method={method!r} is unknown. {suggest(method, _HEADINGS)}")
    if order is not None and method != "nested":
        raise ValueError('order= goes with method="nested"; no other method depends on an order.')
    shared = horizon, inputs, quantity, stream, draws, devices, progress, key
    actions = [] if action is None else [action]
    request = Request.checked(fit, *shared, actions=actions, least_default_draws=40_000)
    draws, mesh = request.draws, request.mesh
    projection, labels = centres.with_float_states(request.runs[0])
    if method == "analytic" and any(jax.tree.leaves(labels)):
        raise ModelError(
            'The state holds a category or an index, which has no slope. Use method="factorial".'
        )
    cells = sum(leaf.size for leaf in jax.tree.leaves(projection.report_like()))
    # Even the fewest sets may be too many, and finding the sources takes a simulation.
    memory.require_partition(_FEWEST_SETS, cells)
    middle = centres.centre_of(projection, labels, centre)
    sources = source_sets.sources_of(
        projection, middle, [split] if isinstance(split, str) else split
    )
    sets, terms, signs = _design(method, tuple(sources), order)
    memory.require_partition(len(sets), cells)
    if centre == "mean":
        centres.warn_of_far_means(projection, middle, sources.values())

    membership = np.array([[name in each for name in sources] for each in sets])
    futures = variances.under_sets(
        projection, middle, sources, membership, method == "analytic", draws, mesh, progress
    )
    counts, squares = variances.batch_sums(futures)
    label = functools.partial(by_time, request.axes, futures.like)
    remark = " A slope that is not finite counts as such." if method == "analytic" else ""
    failed = label({"failed": draws - counts.sum(axis=0)})["failed"]
    report_failures(projection.model, failed, draws, remark)
    found = _decompose(method, terms, signs, counts, squares, label)
    of_logarithm = bool(getattr(quantity, "is_taken", quantity is jnp.log))
    together = (1 - found.shares[list(found.sources)].sum(axis=1, skipna=False)).max()
    if of_logarithm and together >= _MOST_INTERACTIONS:
        warn(
            f"Even on the log scale, up to {together:.0%} of the variance comes from sources "
            "acting together, and so from no one of them. Go by the median and the intervals.",
            kind="large interactions",
        )
    return dataclasses.replace(found, of_logarithm=of_logarithm)


def _design(
    method: str, sources: tuple[str, ...], order: Sequence[str] | None
) -> tuple[Sets, Sets, Float[np.ndarray, "terms sets"]]:
    """The sets of sources to run (the last being all), the terms, and the map between them."""
    if method == "nested":
        if order is not None and sorted(order) != sorted(sources):
            raise ValueError(f"order= must name each of {', '.join(sources)} once, not {order!r}.")
        sources = tuple(order or sources)
        sets = [sources[: n + 1] for n in range(len(sources))]
        return sets, [(name,) for name in sources], np.eye(len(sets)) - np.eye(len(sets), k=-1)
    if method == "factorial" and len(sources) > _MOST_CROSSED:
        raise ValueError(
            f"Crossing {len(sources)} sources takes {2 ** len(sources):,} runs. Name fewer in "
            f'split=, for {_MOST_CROSSED} sources at most, or use method="nested" or "analytic".'
        )
    largest = 2 if method == "analytic" else len(sources)
    terms = [s for n in range(largest) for s in itertools.combinations(sources, n + 1)]
    sets = list(dict.fromkeys([*terms, sources]))
    signs = [[(-1) ** len({*s} - {*r}) * ({*r} <= {*s}) for r in sets] for s in terms]
    return sets, terms, np.array(signs)


def _decompose(
    method: str,
    sets: Sets,
    signs: np.ndarray,
    counts: np.ndarray,
    squares: np.ndarray,
    label: Callable,
) -> Partition:
    names, sources = [":".join(each) for each in sets], tuple(s[0] for s in sets if len(s) == 1)

    def table(values: np.ndarray) -> pd.DataFrame:
        return label(dict(zip(names, values, strict=True)))

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        parts = squares / (counts.sum(axis=0) - 1)
        weights = (counts / counts.sum(axis=0))[:, None]
        term_parts, total_parts = np.einsum("sr,brc->bsc", signs, parts), parts[:, -1:]
        terms, total = term_parts.sum(axis=0), total_parts.sum(axis=0)
        shares, term_errors = terms / total, error(term_parts - weights * terms)
        share_errors = error(term_parts - shares * total_parts) / total
        total_error = np.nan_to_num(error(total_parts - weights * total) / total)
    # A run with a source held off can have heavier tails than the forecast itself.
    worst = max(total_error.max(), np.nan_to_num(share_errors).max())
    if (lost := label({"lost": ~np.isfinite(squares).all(axis=(0, 1))})["lost"]).any():
        first = describe(lost.index.get_level_values(-1)[lost].min())
        warn(
            f"The variance overflows at {lost.index.names[-1]} {first}, so the terms there are "
            "NaN. Shorten the horizon, or partition a tamer quantity, such as the logarithm.",
            kind="variance overflow",
        )
    elif worst > _LARGE_ERROR:
        advice = InPython(
            "Ask for more draws, or partition a tamer quantity, such as the logarithm.",
            otherwise=Message("Go by the quantiles, or shorten ", Option("horizon"), "."),
        )
        warn(
            Message(
                "The variances have a Monte Carlo error of ",
                f"up to {worst:.0%} of" if worst < 1 else "more than",
                " the total, so a few extreme draws dominate them. ",
                advice,
            ),
            kind="too few draws",
        )
    if method == "analytic" and (total == 0).all():
        warn(
            'The quantity has no slope at the centre, so all terms are 0. Use method="factorial".',
            kind="no slope",
        )
    shapley = {
        source: sum(share / len(s) for s, share in zip(sets, shares, strict=True) if source in s)
        for source in sources
    }
    return Partition(
        terms=table(terms),
        total=label({"total": total[0]})["total"],
        shares=table(shares),
        shapley=None if method == "nested" else label(shapley),
        mcse=table(term_errors),
        share_mcse=table(share_errors),
        sources=sources,
        method=method,
    )
