"""`checks.prior_overlap`: how much each parameter's posterior overlaps its prior."""

import numpy as np
import pandas as pd

from ssm_jax.checks import selection
from ssm_jax.core import labels
from ssm_jax.core.retries import retrying
from ssm_jax.fitting.result import Fit
from ssm_jax.numerics import random, trees

_PRIOR_DRAWS = 20_000


@retrying
def prior_overlap(fit: Fit, *, key: random.KeyLike) -> pd.DataFrame:
    """By parameter, 95% intervals and the `overlap`: the integral of `min(prior, posterior)`.

    It is 1 where the data have said nothing and near 0 where they decide the matter, on any scale
    of the parameter. A hierarchical parameter is compared with its marginal prior.
    """
    model = selection.problem_of(fit).model
    drawn = selection.prior_draws(model, _PRIOR_DRAWS, random.as_key(key))
    prior, posterior = (
        labels.named_draws(draws, fit.by_site, fit.data.sites)
        for draws in (trees.take(drawn, None), fit.params)
    )
    rows = [
        [
            *np.quantile(prior[name], [0.025, 0.975], method="inverted_cdf"),
            *np.quantile(draws, [0.025, 0.975]),
            overlap(prior[name].ravel(), draws.ravel()),
        ]
        for name, draws in posterior.items()
    ]
    columns = ["prior_q025", "prior_q975", "q025", "q975", "overlap"]
    return pd.DataFrame(rows, pd.Index(list(posterior), name="parameter"), columns, dtype=float)


def overlap(first: np.ndarray, second: np.ndarray) -> float:
    """The shared area of two samples' histograms.

    The bins are cut at the quantiles of both, so they resolve each however their widths differ.
    """
    levels = np.linspace(0, 1, round(min(len(first), len(second)) ** (1 / 3)) + 2)
    # The outermost cuts keep a narrow sample's tails from claiming a wide bin of the other.
    levels = np.clip(levels, 0.001, 0.999)
    edges = np.unique([np.quantile(x, levels, method="inverted_cdf") for x in (first, second)])
    shares = [
        np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) / len(x)
        for x in (first, second)
    ]
    return float(np.minimum(*shares).sum())
