"""How much narrower a forecast's interval would be, on average, once something is known.

For a normal forecast that is `1 - sqrt(1 - share)`, with `share` the removable variance. Otherwise
it also depends on the shape of what is left, and on what is learned about its spread.
"""

import numpy as np
from jaxtyping import Float

from ssm_jax.uncertainty.regression import Known, conditional_mean

_ENDS = (0.025, 0.975)
# The shape of the residuals is found within each of so many groups of like draws.
_GROUPS = 16
# No spread is taken to be below this share of the mean spread.
_LEAST_SPREAD = 0.1


def narrowing(
    outcome: Float[np.ndarray, " draws"], fitted: Float[np.ndarray, " draws"], known: Known
) -> float:
    """`1 - E[width of the 95% interval given what is known] / its width now`, or 0 if that is less.

    `fitted` is the outcome's conditional mean. A second regression gives the mean absolute
    residual, and the quantiles are those of the residuals over that.
    """
    residuals, is_valid = outcome - fitted, np.isfinite(outcome)
    if not is_valid.any() or not (before := np.ptp(_ends(outcome[is_valid]))):
        return np.nan
    spread = conditional_mean(abs(residuals)[:, None], known)[is_valid, 0]
    if not spread.any():
        return 1.0
    if not (np.ptp(fitted[is_valid]) or np.ptp(spread)):
        return 0.0
    spread = np.maximum(spread, _LEAST_SPREAD * spread.mean())
    outcome, fitted, after = outcome[is_valid], fitted[is_valid], 0.0
    for own in np.array_split(np.lexsort((spread, fitted)), min(_GROUPS, len(spread))):
        ends = fitted[own] + spread[own] * _ends((outcome - fitted)[own] / spread[own])[:, None]
        low, high = ends.clip(outcome.min(), outcome.max())
        # A bound, such as extinction, does not move with the mean. The group's own range keeps it.
        after += min((high - low).mean(), np.ptp(_ends(outcome[own]))) * len(own) / len(spread)
    return max(1 - after / before, 0.0)


def _ends(values: Float[np.ndarray, " draws"]) -> Float[np.ndarray, " 2"]:
    return np.quantile(values, _ENDS, method="normal_unbiased")
