"""Whether there are enough draws, and what to tell the user if not."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ssm_jax.core import labels
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.inference.diagnostics import effective_sample_size, r_hat

MAX_R_HAT, MIN_ESS = 1.01, 400
# A run of open length stops well clear of those limits.
_AMPLE_R_HAT, _AMPLE_ESS = 1.007, 1000


def final_state(model: Model, states: PyTree) -> PyTree:
    """The last row of paths shaped `(chains, draws, [sites,] rows, ...)`."""
    return jax.tree.map(lambda x: x[:, :, :, -1] if model.num_sites else x[:, :, -1], states)


def _monitored(model: Model, params: Params, states: PyTree) -> pd.DataFrame:
    """Diagnostics of all that a forecast starts from: the parameters and the final state."""
    last = labels.components(final_state(model, states), "state", 2)
    # A state that is known, or nearly always the same count, says nothing about mixing.
    moving = {k: v for k, v in last.items() if np.mean(v != np.median(v)) > 0.05}
    named = labels.named_draws(params, (), None) | {f"the final {k}": v for k, v in moving.items()}
    if not named:
        return pd.DataFrame({"ess": [], "r_hat": []})
    draws = np.stack(list(named.values()), axis=-1)
    table = pd.DataFrame({"ess": effective_sample_size(draws), "r_hat": r_hat(draws)}, list(named))
    return table.fillna({"ess": 0.0, "r_hat": np.inf})


def is_ample(model: Model, params: Params, states: PyTree) -> bool:
    """Whether a run of open length may stop."""
    table = _monitored(model, params, states)
    return bool((table["ess"] >= _AMPLE_ESS).all() and (table["r_hat"] < _AMPLE_R_HAT).all())


def efficiency(model: Model, params: Params, states: PyTree) -> float:
    """The lowest effective sample size, as a share of the draws."""
    chains, draws = jax.tree.leaves(states)[0].shape[:2]
    return float(
        np.min(_monitored(model, params, states)["ess"].to_numpy() / (chains * draws), initial=1)
    )


def doubts(model: Model, params: Params, states: PyTree) -> list[str]:
    """Sentences on R-hat and the effective sample size, if either is out of bounds."""
    table, found = _monitored(model, params, states), []
    if (table["r_hat"] >= MAX_R_HAT).any():
        found.append(
            f"The chains disagree: R-hat is {table['r_hat'].max():.3f} for "
            f"{table['r_hat'].idxmax()}, and should be under {MAX_R_HAT}. Ask for more draws; if "
            "that does not help, the posterior may have several modes or the priors be too wide."
        )
    if (table["ess"] < MIN_ESS).any():
        found.append(
            f"The effective sample size is {table['ess'].min():.0f} for {table['ess'].idxmin()}, "
            f"and should be at least {MIN_ESS}. Ask for more draws or more chains."
        )
    return found
