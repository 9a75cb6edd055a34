"""`ssm.removable_variance`: how much of a forecast's variance each piece of knowledge removes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ssm_jax.core.retries import retrying
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting import batch_means
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.future_rows import Horizon
from ssm_jax.forecasting.projection import Quantity
from ssm_jax.numerics import random
from ssm_jax.uncertainty import explained, planned_surveys
from ssm_jax.uncertainty.explained import Shares
from ssm_jax.uncertainty.planned_surveys import Survey
from ssm_jax.uncertainty.regression import Known
from ssm_jax.uncertainty.unknowns import Unknowns


@retrying
def removable_variance(
    fit: Fit,
    *,
    horizon: Horizon,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    survey: Survey | Mapping[str, Survey] | None = None,
    action: Action | None = None,
    draws: int | None = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Shares:
    """The share of a forecast's variance that knowing one thing would remove, on average.

    That is `Var(E[y | it]) / Var(y)`. Learning one thing also tells of all that is correlated with
    it in the posterior, so the shares overlap, and need not sum to 1. The conditional mean comes
    from a regression on the simulated draws (Strong, Oakley & Brennan 2014). Each draw is predicted
    from other stretches of the posterior, so that what the regression misses makes a share too low
    on average. A share within one standard error of 0 is given as 0.

    Args:
        fit, horizon, inputs, quantity, stream, progress, key: As for `ssm.forecast`.
        survey: Data that could be gathered, for a column `survey`; or several by name, for the
            columns `survey[name]`. At a time before a survey, its share is that of hindsight.
        action: Forecast under this action.
        draws: By default, whole passes through the posterior draws, to at least 40,000.

    Returns:
        A DataFrame that is indexed as a `Forecast`'s tables are. Its columns are `initial` (the
        last state), `parameter` (all of them) and `driver` (the uncertain inputs), and then their
        parts, such as `initial[abundance]`, `parameter[r]` and `driver[rain]`. With sites, each
        stands for its values at every site. The attribute `mcse` is a like table of Monte Carlo
        standard errors.
    """
    planned = planned_surveys.labelled(survey)
    request = explained.request_for(
        fit, horizon, inputs, quantity, stream, action, draws, progress, key
    )
    unknowns = Unknowns(request, surveys=planned)
    outcomes = request.futures.collect(range(request.draws), "Simulating")[0].T
    explained.check(request, outcomes, unknowns)
    found, every = {}, np.arange(request.futures.cells)
    for name in unknowns.names:
        parts = np.empty((2, outcomes.shape[1]))
        for cells, known, fitted in explained.by_site(request, outcomes, unknowns, name, every):
            parts[:, cells] = removed(outcomes[:, cells], fitted, known)
        found[name] = parts
    return explained.table(request, found)


@np.errstate(invalid="ignore", divide="ignore")
def removed(
    outcomes: Float[np.ndarray, "draws cells"],
    fitted: Float[np.ndarray, "draws cells"],
    known: Known,
) -> Float[np.ndarray, "2 cells"]:
    """The share of each outcome's variance that its conditional mean explains, and its error."""
    centred, gains = explained.centred(outcomes), explained.gains(outcomes, fitted)
    squares = known.sums(centred**2)
    share, error = batch_means.ratio(known.sums(gains), squares)
    # At a share of 0 the first-order error vanishes. The next is of the order of 1 / ESS.
    least = 2 * batch_means.error(known.sums(centred)) ** 2 / squares.sum(axis=0) / len(centred)
    is_learned = (known.values != known.values[0]).any()
    return np.stack([share.clip(0, 1), np.hypot(error, least * is_learned)])
