"""What `removable_variance` and `variance_shares` have in common: requests, checks and tables."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssm_jax.core.traits import traits
from ssm_jax.errors import InPython, Message, Option, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting import batch_means, memory
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.forecast import by_time, report_failures
from ssm_jax.forecasting.future_rows import Horizon
from ssm_jax.forecasting.projection import Quantity
from ssm_jax.forecasting.request import Request
from ssm_jax.numerics import random
from ssm_jax.uncertainty.regression import MOST_NUMBERS, Known, conditional_mean, varying
from ssm_jax.uncertainty.unknowns import Unknowns

Outcomes = Float[np.ndarray, "draws cells"]
# Places among a forecast's flattened numbers, in rising order.
Cells = Int[np.ndarray, " cells"]
_DRAWS, _LARGE_ERROR = 40_000, 0.15
# With fewer posterior draws than this for each number, a regression misses a notable part.
_DRAWS_A_NUMBER = 10
# Bytes for each draw of each cell: the runs, their fits, and the terms of their sums.
_BYTES = 160


class Shares(pd.DataFrame):
    """A plain DataFrame, whose attribute `mcse` is a like table of Monte Carlo standard errors."""

    _metadata: ClassVar[list[str]] = ["mcse", "of_logarithm"]
    mcse: pd.DataFrame
    of_logarithm = False


def request_for(
    fit: Fit,
    horizon: Horizon,
    inputs: Mapping[str, Any] | None,
    quantity: Quantity | None,
    stream: str | None,
    action: Action | None,
    draws: int | None,
    progress: bool,
    key: random.KeyLike,
) -> Request:
    """A checked request, all of whose draws fit in memory."""
    asked = horizon, inputs, quantity, stream, draws, None, progress, key
    actions = [] if action is None else [action]
    request = Request.checked(fit, *asked, actions=actions, least_default_draws=_DRAWS)
    memory.require(
        _BYTES * request.draws * (cells := request.futures.cells),
        f"A regression on {request.draws:,} draws of {cells:,} numbers each",
        "Pass a smaller draws=, shorten the horizon, or take fewer sites at a time.",
    )
    return request


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def check(request: Request, outcomes: Outcomes, unknowns: Unknowns) -> None:
    """Warn of draws that failed, and of tails too heavy for a variance to be estimated."""
    failed = by_time(request.axes, request.futures.like, {"n": np.isnan(outcomes).sum(axis=0)})
    report_failures(request.runs[0].model, failed["n"], len(outcomes))
    sums = unknowns.known().sums
    variance, error = batch_means.ratio(sums(centred(outcomes) ** 2), sums(np.isfinite(outcomes)))
    if (worst := np.nan_to_num(error / variance).max()) > _LARGE_ERROR:
        advice = InPython(
            "Ask about a tamer quantity, such as the logarithm, or fit more draws.",
            otherwise=Message("Go by the quantiles, or shorten ", Option("horizon"), "."),
        )
        warn(
            Message(
                f"The forecast's variance has a Monte Carlo error of up to {worst:.0%}, so a few "
                "extreme draws dominate it, and its shares are unreliable. ",
                advice,
            ),
            kind="too few draws",
        )


def by_site(
    request: Request, outcomes: Outcomes, unknowns: Unknowns, name: str, cells: Cells
) -> Iterator[tuple[Int[np.ndarray, " some"], Known, Outcomes]]:
    """Some columns of the outcomes at `cells`, one of the unknowns, and their mean given it.

    Independent series are regressed one by one, and their total's mean is the sum of theirs.
    Otherwise all the cells come at once.
    """
    if not _are_independent(request, outcomes, cells):
        known = unknowns.known(name)
        yield np.arange(outcomes.shape[1]), known, mean_given(request, outcomes, known, name)
        return
    places, total = _columns_by_site(request, cells), 0.0
    for site, own in enumerate(places[:-1]):
        known = unknowns.known(name, site=site)
        total += (fitted := mean_given(request, outcomes[:, own], known, name))
        yield own, known, fitted
    yield places[-1], known._replace(batches=unknowns.batches()), np.asarray(total)


def _are_independent(request: Request, outcomes: Outcomes, cells: Cells) -> bool:
    """Whether the sites are independent series, with their plain sum as the total."""
    model = request.runs[0].model
    if not (model.num_sites and model.sites == "separate") or traits(model).links:
        return False
    few = outcomes[:_DRAWS_A_NUMBER, _columns_by_site(request, cells)]
    gaps = abs(few[:, :-1].sum(axis=1) - few[:, -1])
    return bool(np.isfinite(gaps).any() and not (gaps > 1e-3 * abs(few).sum(axis=1)).any())


def _columns_by_site(request: Request, cells: Cells) -> Int[np.ndarray, "sites+1 own"]:
    """Where each site's lie among `cells`, and last the total's. All have the same times there."""
    sizes = [leaf.size for leaf in jax.tree.leaves(request.futures.like)]
    leaves = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    places = np.hstack([leaf.reshape(len(request.axes.sites or "."), -1) for leaf in leaves])
    return np.searchsorted(cells, places[:, np.isin(places, cells).all(axis=0)])


def mean_given(request: Request, outcomes: Outcomes, known: Known, name: str) -> Outcomes:
    """`conditional_mean`, with a warning if `name` holds too many numbers for it."""
    count, size = varying(known.values).shape[1], request.runs[0].posterior_size
    if count > MOST_NUMBERS:
        warn(
            f"{name} holds {count:,} numbers, which are too many to regress on, so its value is "
            "NaN. Take fewer sites at a time.",
            kind="too many numbers",
        )
        return np.full(outcomes.shape, np.nan)
    if name.startswith(("initial", "parameter")) and count > max(size / _DRAWS_A_NUMBER, 10):
        warn(
            f"{name} holds {count:,} numbers, against {size:,} posterior draws, so its value may "
            "be much too low. Fit more draws.",
            kind="too many numbers",
        )
    return conditional_mean(outcomes, known)


@np.errstate(invalid="ignore", divide="ignore")
def centred(outcomes: Outcomes) -> Outcomes:
    """Less their mean, with 0 for a draw that failed."""
    is_valid = np.isfinite(outcomes)
    # From a first draw, so that a constant becomes exactly 0.
    first = np.take_along_axis(outcomes, is_valid.argmax(axis=0)[None], 0).astype(float)
    gaps = np.where(is_valid, outcomes - first, 0.0)
    return np.where(is_valid, gaps - gaps.sum(axis=0) / is_valid.sum(axis=0), 0.0)


def gains(outcomes: Outcomes, fitted: Outcomes) -> Outcomes:
    """For each draw, its squared distance from the mean less that from its fit."""
    is_flat = np.fmax.reduce(fitted) == np.fmin.reduce(fitted)
    errors = np.where(np.isfinite(outcomes), outcomes - fitted, 0.0)
    return np.where(is_flat, 0.0, centred(outcomes) ** 2 - errors**2)


def table(request: Request, columns: Mapping[str, Float[np.ndarray, "2 cells"]]) -> Shares:
    """By time, from each column's shares and their errors."""
    values, errors = (
        by_time(request.axes, request.futures.like, {name: x[row] for name, x in columns.items()})
        for row in range(2)
    )
    shares = Shares(values)
    shares.mcse, shares.of_logarithm = errors, request.runs[0].target.quantity is jnp.log
    return shares
