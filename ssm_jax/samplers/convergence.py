"""Whether there are enough draws, and what to tell the user if not."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, PyTree

from ssm_jax.core import labels
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.samplers.diagnostics import diagnose
from ssm_jax.storage.draws import Sample, final_state

MAX_R_HAT, MIN_ESS = 1.01, 400
# A run of open length stops well clear of those limits.
_AMPLE_R_HAT, _AMPLE_ESS = 1.007, 1000
_DOUBTFUL_EVIDENCE = 0.5


def _monitored(model: Model, params: Params, states: PyTree) -> pd.DataFrame:
    """Diagnostics of all that a forecast starts from: the parameters and the final state."""
    last = labels.components(final_state(model, states), "state", 2)
    moving = {name: draws for name, draws in last.items() if moves(draws)}
    named = labels.named_draws(params, (), None) | {f"the final {k}": v for k, v in moving.items()}
    if not named:
        return pd.DataFrame({"ess": [], "r_hat": []})
    draws = np.stack(list(named.values()), axis=-1)
    table = pd.DataFrame(dict(zip(("ess", "r_hat"), diagnose(draws), strict=True)), list(named))
    return table.fillna({"ess": 0.0, "r_hat": np.inf})


def moves(draws: np.ndarray) -> np.ndarray:
    """A state that is known, or nearly always the same count, says nothing about mixing."""
    return np.mean(draws != np.median(draws, axis=(0, 1)), axis=(0, 1)) > 0.05


def unsettled_sites(params: Params, states: PyTree) -> Bool[np.ndarray, " sites"]:
    """The sites whose own parameters or final state are out of bounds.

    For a short run the bounds are widened to what its number of draws could meet.
    """
    chains, length = jax.tree.leaves(states)[0].shape[:2]
    least = min(MIN_ESS, chains * length / 5)
    highest = 1 + (MAX_R_HAT - 1) * MIN_ESS / least

    def unsettled(draws: np.ndarray, is_state: bool) -> np.ndarray:
        ess, r_hat = diagnose(draws)
        bad = ~((ess >= least) & (r_hat < highest)) & (not is_state or moves(draws))
        return np.asarray(bad.reshape(len(bad), -1).any(axis=1))

    finals = [unsettled(leaf[:, :, :, -1], True) for leaf in jax.tree.leaves(states)]
    return np.any([unsettled(leaf, False) for leaf in params.values()] + finals, axis=0)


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


def doubts_of(model: Model, sample: Sample) -> tuple[str, ...]:
    """The method's own doubts, and those that any sample may raise."""
    found = (*sample.doubts, *doubts(model, sample.params, sample.states))
    if sample.log_evidence_se is None or sample.log_evidence_se < _DOUBTFUL_EVIDENCE:
        return found
    return (
        *found,
        f"The log evidence has a standard error of {sample.log_evidence_se:.2f}, so a few lucky "
        "particles carry it, and it may be too low by more than that. Ask for more draws, or "
        "narrow the priors.",
    )
