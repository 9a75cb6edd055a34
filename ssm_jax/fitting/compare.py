"""`ssm.compare`: compares fitted models by their marginal likelihoods (evidence)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from ssm_jax.core.retries import retrying
from ssm_jax.errors import DataError, ModelError, warn
from ssm_jax.fitting.result import Fit


@retrying
def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A table of models of the same observations, best first.

    The evidence `p(y)` averages the likelihood over the prior, so a vaguer prior lowers it: compare
    models only under priors that you mean.

    Args:
        fits: Fits that have a `log_evidence`, by name: those by `"importance"`, which most
            default fits are, `"smc"` or `"smc2"`.

    Returns:
        By model: `log_evidence` and its Monte Carlo `se`; `log_bayes_factor` against the best, and
        its `log_bayes_factor_se`; and `probability`, if the models were equally probable before.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError('Give the fits by name, as in {"ricker": fit, "gompertz": other}.')
    for name, fit in fits.items():
        if getattr(fit, "log_evidence", None) is None:
            raise ModelError(
                f'{name!r} has no log evidence. Fit it by method="smc" or "smc2", or if its step '
                'is smooth, by "importance".'
            )
    require_same_observations(fits)
    _require_same_diffuse_parts(fits)
    table = pd.DataFrame(
        [(fit.log_evidence, fit.log_evidence_se) for fit in fits.values()],
        pd.Index(list(fits), name="model"),
        ["log_evidence", "se"],
    ).sort_values("log_evidence", ascending=False, kind="stable")
    evidence, error = table.to_numpy().T
    for name in table.index:
        if fits[name].doubts:
            warn(
                f"The fit {name!r} is in doubt, so its place is too. {fits[name].doubts[0]}",
                kind="doubtful fit",
            )
    return table.assign(
        log_bayes_factor=evidence - evidence[0],
        log_bayes_factor_se=np.r_[0.0, np.hypot(error[1:], error[0])],
        probability=special.softmax(evidence),
    )


def _observations(fit: Fit) -> np.ndarray:
    model = fit.problem().model
    columns = [fit.data[name] for stream in model.streams for name in model.columns_of(stream)]
    auxiliary = [each.observed for each in (model.auxiliary or {}).values()]
    values = np.concatenate([np.ravel(each) for each in [*columns, *auxiliary]])
    return np.sort(values[~np.isnan(values)])


def require_same_observations(fits: Mapping[str, Fit]) -> None:
    """Refuse fits whose evidence is of different data."""
    (first, ours), *others = ((name, _observations(fit)) for name, fit in fits.items())
    for name, theirs in others:
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            raise DataError(
                f"{first!r} and {name!r} were fitted to different observations ({len(ours)} and "
                f"{len(theirs)} values), so their evidence cannot be compared. Use the same rows "
                "and auxiliary data, on the same scale: counts and their logarithms have different "
                "densities."
            )


def _require_same_diffuse_parts(fits: Mapping[str, Fit]) -> None:
    (first, ours), *others = ((name, fit.problem().traits.diffuse) for name, fit in fits.items())
    for name, theirs in others:
        if odd := sorted(set(ours) ^ set(theirs)):
            raise ModelError(
                f"Only one of {first!r} and {name!r} starts diffuse in {odd[0]}, whose flat prior "
                "has an arbitrary height, so their evidence cannot be compared. Give the start a "
                "proper law, or compare their forecasts with ssm.backtest."
            )
