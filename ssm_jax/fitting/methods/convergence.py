"""Checks R-hat and the effective sample size of a fit, and words the warnings if they are bad."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, PyTree

from ssm_jax.core import labels
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.errors import Message, Option
from ssm_jax.fitting.methods.diagnostics import diagnose
from ssm_jax.numerics import trees
from ssm_jax.storage.draws import Sample, final_state

MAX_R_HAT, MIN_ESS = 1.01, 400
# A run of open length stops well clear of those limits.
_STOPPING_R_HAT, _STOPPING_ESS = 1.007, 1000
# The numbers along a path that are monitored, evenly spaced.
_CELLS = 32
_DOUBTFUL_EVIDENCE = 0.5
# Mass beyond the chains' range counts if it is this share, and is more than a few distinct draws.
_MISSED_SHARE, _MISSED_DRAWS = 0.02, 20


def _monitored(model: Model, params: Params, states: PyTree) -> pd.DataFrame:
    """Diagnostics of all that a forecast starts from: the parameters and the final state."""
    return SiteDiagnostics.of_final(params, final_state(model, states)).table()


def _table(names: list[str], ess: np.ndarray, r_hat: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"ess": ess, "r_hat": r_hat}, names).fillna({"ess": 0.0, "r_hat": np.inf})


def least_ess(total_draws: int) -> float:
    """`MIN_ESS`, or what so few draws could meet."""
    return min(MIN_ESS, total_draws / 5)


def moves(draws: np.ndarray) -> np.ndarray:
    """A state that is known, or nearly always the same count, says nothing about mixing."""
    return np.mean(draws != np.median(draws, axis=(0, 1)), axis=(0, 1)) > 0.05


class SiteDiagnostics(NamedTuple):
    """Leaves `(3, sites, ...)`: each number's ESS, its R-hat, and whether it is monitored."""

    params: Params
    final_state: PyTree

    @classmethod
    def of(cls, params: Params, states: PyTree) -> "SiteDiagnostics":
        """From the draws of sites that share no parameter."""
        return cls.of_final(params, trees.take(states, np.s_[:, :, :, -1]))

    @classmethod
    def of_final(cls, params: Params, final: PyTree) -> "SiteDiagnostics":
        """From draws of the parameters and of the final state."""

        def stacked(draws: np.ndarray, is_state: bool) -> np.ndarray:
            # A matrix of parameters may have zeros by construction.
            is_free = draws.ndim < 4 or np.any(draws, axis=(0, 1))
            is_monitored = moves(draws) if is_state else is_free
            return np.stack(np.broadcast_arrays(*diagnose(draws), is_monitored))

        finals = jax.tree.map(lambda leaf: stacked(np.asarray(leaf), True), final)
        return cls({name: stacked(draws, False) for name, draws in params.items()}, finals)

    def ignore(self, sites: Bool[np.ndarray, " sites"]) -> None:
        """Stop monitoring some sites."""
        for leaf in jax.tree.leaves(self):
            leaf[2, sites] = False

    def unsettled(self, total_draws: int) -> Bool[np.ndarray, " sites"]:
        """The sites whose own parameters or final state are out of bounds.

        For a short run the bounds are widened to what its number of draws could meet.
        """
        least = least_ess(total_draws)
        highest = 1 + (MAX_R_HAT - 1) * MIN_ESS / least
        bad = [
            ~((ess >= least) & (r_hat < highest)) & (monitored > 0)
            for ess, r_hat, monitored in jax.tree.leaves(self)
        ]
        return np.any([each.reshape(len(each), -1).any(axis=1) for each in bad], axis=0)

    def table(self) -> pd.DataFrame:
        """The ESS and R-hat of every monitored number, by name."""
        last = trees.named_leaves(self.final_state, "state")
        named = self.params | {f"the final {name}": leaf for name, leaf in last.items()}
        names = [n for name, x in named.items() for n in trees.element_names(name, x.shape[1:])]
        ess, r_hat, monitored = np.hstack([leaf.reshape(3, -1) for leaf in named.values()])
        return _table(names, ess, r_hat)[monitored > 0]


def has_enough_draws(model: Model, params: Params, states: PyTree) -> bool:
    """Whether a run of open length may stop."""
    table = _monitored(model, params, states)
    return bool((table["ess"] >= _STOPPING_ESS).all() and (table["r_hat"] < _STOPPING_R_HAT).all())


def has_enough_paths(model: Model, params: Params, states: PyTree) -> bool:
    """`has_enough_draws`, also of states along the path, for a method that renews those slowly."""
    leaves = [leaf.reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(states)]
    cells = np.concatenate([x[..., :: -math.ceil(x.shape[2] / _CELLS)] for x in leaves], axis=2)
    return has_enough_draws(model, params | {"the path": cells[..., moves(cells)]}, states)


def efficiency(model: Model, params: Params, states: PyTree) -> float:
    """The lowest effective sample size, as a share of the draws."""
    chains, draws = jax.tree.leaves(states)[0].shape[:2]
    return float(
        np.min(_monitored(model, params, states)["ess"].to_numpy() / (chains * draws), initial=1)
    )


def doubts(model: Model, params: Params, states: PyTree) -> list[str]:
    """Sentences on R-hat and the effective sample size, if either is out of bounds."""
    return _out_of_bounds(_monitored(model, params, states))


def _out_of_bounds(table: pd.DataFrame) -> list[str]:
    found: list[str] = []
    if (table["r_hat"] >= MAX_R_HAT).any():
        found.append(
            Message(
                f"The chains disagree: R-hat is {table['r_hat'].max():.3f} for "
                f"{table['r_hat'].idxmax()}, and should be under {MAX_R_HAT}. Ask for more draws; "
                "if that does not help, the posterior may have several modes or the priors be too "
                "wide.",
                kind="high R-hat",
            )
        )
    if (table["ess"] < MIN_ESS).any():
        found.append(
            Message(
                f"The effective sample size is {table['ess'].min():.0f} for "
                f"{table['ess'].idxmin()}, and should be at least {MIN_ESS}. Ask for more draws or "
                "more chains.",
                kind="low effective sample size",
            )
        )
    return found


def missed_mass(earlier: Params, chained: Params, first: str = "Importance sampling") -> str | None:
    """A doubt, if a `first` try put mass where the chains of the second never went."""
    ours = labels.named_draws(chained, (), None)
    for name, theirs in labels.named_draws(earlier, (), None).items():
        low, high = ours[name].min(), ours[name].max()
        slack = (high - low) * (0.02 + 20 / ours[name].size)
        beyond = theirs[(theirs < low - slack) | (theirs > high + slack)]
        if len(beyond) > _MISSED_SHARE * theirs.size and len(np.unique(beyond)) >= _MISSED_DRAWS:
            return Message(
                f"{first} put {len(beyond) / theirs.size:.0%} of the posterior at "
                f"values of {name}, such as {np.median(beyond):.3g}, that the later chains "
                "never reached. There may be several modes: compare with ",
                Option("method", "smc"),
                ".",
                kind="missed mode",
            )
    return None


def diagnosed(model: Model, sample: Sample) -> Sample:
    """The sample, with its `diagnostics`."""
    return dataclasses.replace(sample, diagnostics=_monitored(model, sample.params, sample.states))


def doubts_of(model: Model, sample: Sample) -> tuple[str, ...]:
    """The method's own doubts, and those that any sample may raise."""
    found = tuple(sample.doubts)
    if not sample.is_judged:
        if (table := sample.diagnostics) is None:
            table = _monitored(model, sample.params, sample.states)
        found += tuple(_out_of_bounds(table))
    if sample.log_evidence_se is None or sample.log_evidence_se < _DOUBTFUL_EVIDENCE:
        return found
    return (
        *found,
        Message(
            f"The log evidence has a standard error of {sample.log_evidence_se:.2f}, so a few "
            "particles dominate it, and it may be too low by more than that. Ask for more draws, "
            "or narrow the priors.",
            kind="rough evidence",
        ),
    )
