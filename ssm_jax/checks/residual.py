"""`checks.residuals`: the residuals of each posterior draw, and tests that they are white noise."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Literal, get_args

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray, PyTree

from ssm_jax.checks import residual_kinds, selection
from ssm_jax.checks.display import TAIL, Shown, left_out
from ssm_jax.checks.normal_scores import QuantilePosition, is_position
from ssm_jax.checks.selection import Names
from ssm_jax.core import labels
from ssm_jax.core.data import Data
from ssm_jax.core.problem import Problem, require_proper_start
from ssm_jax.core.retries import retrying
from ssm_jax.core.sites.alignment import refusal
from ssm_jax.core.sites.unlinking import joined, noise_name, unlinked
from ssm_jax.core.validation import first_index
from ssm_jax.errors import ModelError, require_count, suggest, warn
from ssm_jax.filters.filter_options import keyed_with
from ssm_jax.filters.particle.guided import Proposal
from ssm_jax.fitting.result import Fit
from ssm_jax.numerics import random
from ssm_jax.storage import pointwise

Kind = Literal["observation", "process", "one_step"]
Panel = Float[np.ndarray, "draws sites rows"]
_NOISE_DRAWS, _NOISE_BATCHES, _FEW_PARTICLES = 200, 10, 5


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Residuals(Shown):
    """Residuals for each posterior draw.

    Attributes:
        draws: By column or by component of the state, `(draws, [sites,] rows)`. NaN where the value
            is missing, and at row 1 of process residuals.
        raw: Whether they are plain differences rather than normal scores.
        skipped: The streams that were left out, each with the reason.
    """

    kind: Kind
    draws: dict[str, np.ndarray]
    raw: bool
    data: Data
    skipped: dict[str, str]

    @property
    def title(self) -> str:
        """What these residuals are."""
        name = "One-step-ahead" if self.kind == "one_step" else self.kind.capitalize()
        count = len(next(iter(self.draws.values())))
        return f"{name} residuals ({'raw' if self.raw else 'normal scores'}) of {count:,} draws"

    def summary(self) -> pd.DataFrame:
        """By time: mean, sd, q025, q50, q975."""
        return labels.Axes.of(self.data).summary(self.draws)

    def autocorrelation(self, lags: int | None = None) -> pd.DataFrame:
        """The posterior of the autocorrelation by variable and lag, pooled over sites.

        95% of white noise with the same gaps falls from `noise_low` to `noise_high`, and `p_value`
        is the probability that it exceeds the residuals'. Judge by those: the posterior interval
        describes this one series, and can miss 0 under a correct model.

        Args:
            lags: The longest lag, in rows. By default a quarter of the series, and at most 10.
        """
        count = min(max(len(self.data) // 4, 1), 10) if lags is None else lags
        require_count("lags", count)
        if lags is not None and lags >= len(self.data):
            raise ValueError(f"lags must be under the {len(self.data)} rows, not {lags}.")
        index = pd.RangeIndex(1, count + 1, name="lag")
        tables = self._against_noise(lambda panel: autocorrelation(panel, count))
        return pd.concat(
            {n: table.set_axis(index) for n, table in tables.items()}, names=["variable"]
        )

    def spread(self) -> pd.DataFrame:
        """By variable, the scores' root mean square `sd`, which is near 1 under a correct model.

        A small `p_value` means overdispersion. The other columns are as in `autocorrelation`.
        """
        if self.raw:
            raise ValueError(
                "Raw residuals have no standard spread to compare with: use raw=False."
            )
        tables = self._against_noise(lambda panel: np.sqrt(_mean(panel**2))[:, None])
        table = pd.concat(tables, names=["variable"]).droplevel(1)
        return table[["mean", "noise_low", "noise_high", "p_value"]].rename(columns={"mean": "sd"})

    @property
    def findings(self) -> tuple[str, ...]:
        """A sentence for each variable that is autocorrelated, or has the wrong spread.

        The tails of 0.025 are shared among the lags, so that looking at many raises no more alarms.
        """
        found = []
        for name, table in self.autocorrelation().groupby("variable", sort=False):
            tail = 0.5 - abs(table["p_value"] - 0.5)
            if tail.min() < TAIL / len(table):
                worst = table["mean"][tail == tail.min()].abs().idxmax()
                found.append(
                    f"{self._subject(name)} are autocorrelated: {table['mean'][worst]:.2f} at "
                    f"lag {worst[1]} (p = {table['p_value'][worst]:.3f})."
                )
        for name, row in () if self.raw else self.spread().iterrows():
            if abs(row["p_value"] - 0.5) > 0.5 - TAIL:
                found.append(
                    f"{self._subject(name)} vary {'more' if row['p_value'] < 0.5 else 'less'} "
                    f"than the model expects: sd {row['sd']:.2f} (p = {row['p_value']:.3f})."
                )
        return tuple(found)

    def _subject(self, name: object) -> str:
        if self.kind == "process" and name in ("state", "abundance"):
            return "The unexplained changes from row to row"
        return f"The residuals of {name!r}"

    def _against_noise(self, statistic: Callable[[Panel], np.ndarray]) -> dict[str, pd.DataFrame]:
        tables, rng = {}, np.random.default_rng(0)
        for name, values in self.draws.items():
            panel = values.reshape(len(values), -1, values.shape[-1])
            shape = (_NOISE_DRAWS, *panel.shape[1:])
            gaps = np.isnan(panel[np.arange(_NOISE_DRAWS) * len(panel) // _NOISE_DRAWS])
            with np.errstate(invalid="ignore", divide="ignore"):
                own = statistic(panel)
                batches = (rng.normal(size=shape) for _ in range(_NOISE_BATCHES))
                noise = np.concatenate([statistic(np.where(gaps, np.nan, z)) for z in batches])
            band = labels.describe(noise)
            tables[name] = pd.DataFrame(labels.describe(own)).assign(
                noise_low=band["q025"],
                noise_high=band["q975"],
                p_value=[_exceeds(*pair) for pair in zip(noise.T, own.T, strict=True)],
            )
        return tables

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        remarks = self.findings or ["They cannot be told from white noise."]
        table = self.autocorrelation().drop(columns=["sd", "q50"])
        return f"{self.title}: autocorrelation", table, [*left_out(self.skipped), *remarks]


def _mean(panel: Panel) -> Float[np.ndarray, " draws"]:
    return np.nansum(panel, axis=(1, 2)) / (~np.isnan(panel)).sum(axis=(1, 2))


def _exceeds(first: np.ndarray, second: np.ndarray) -> float:
    """The probability that a draw of the first sample is above a draw of the second."""
    first, second = np.sort(first[~np.isnan(first)]), second[~np.isnan(second)]
    if not len(first) or not len(second):
        return math.nan
    ranks = [np.searchsorted(first, second, side) for side in ("left", "right")]  # type: ignore[call-overload]
    return float(1 - np.mean(ranks) / len(first))


def autocorrelation(panel: Panel, lags: int) -> Float[np.ndarray, "draws lags"]:
    """The usual sample autocorrelation, from the pairs within a site that have both values.

    It is scaled up for the pairs that gaps remove, and is NaN at a lag that has none.
    """
    seen = ~np.isnan(panel)
    centred = np.where(seen, panel - _mean(panel)[:, None, None], 0.0)
    variance, series = _mean(np.where(seen, centred**2, np.nan)), seen.any(axis=2).sum(axis=1)
    found = []
    for lag in range(1, lags + 1):
        pairs = (seen[..., lag:] & seen[..., :-lag]).sum(axis=(1, 2))
        products = np.einsum("dsr,dsr->d", centred[..., lag:], centred[..., :-lag])
        found.append(np.where(pairs > 0, products / (pairs + lag * series) / variance, np.nan))
    return np.clip(np.stack(found, axis=1), -1, 1)


@retrying
def residuals(
    fit: Fit,
    kind: Kind = "observation",
    *,
    raw: bool = False,
    streams: Names | None = None,
    draws: int | None = None,
    num_particles: int = 1000,
    proposal: Proposal = None,
    key: random.KeyLike,
) -> Residuals:
    """Residuals as normal scores, `Phi^-1(F(value))`, randomised for counts (Dunn & Smyth 1996).

    Under a correct model each draw's scores are standard normal and independent over time. They
    are given any effects that sites share.

    Args:
        fit: From `ssm.fit`, `ssm.load` or, for `"one_step"`, `ssm.Fit.from_draws`.
        kind: `F` is `p(y[t] | x[t])` for `"observation"`, `p(x[t] | x[t-1])` for `"process"`, and
            `p(y[t] | y[:t])` for `"one_step"`. The last has the most power, since no fitted state
            can absorb a misfit. Under a diffuse start it is also given each draw's first state.
        raw: Give each value less its expected value instead, in its own units.
        streams: The streams to check; by default all that can be.
        draws: How many posterior draws: 500, or 100 for `"one_step"`, which runs a filter for each.
        num_particles: The size of those filters.
        proposal: Their proposal, as in `ssm.particle_filter`.
        key: A JAX key or an integer seed.
    """
    if kind not in get_args(Kind):
        raise ValueError(f"kind={kind!r} is unknown. {suggest(kind, get_args(Kind))}")
    problem = selection.problem_of(fit)
    fit, problem = _given_effects(fit, problem)
    if (links := problem.traits.links) and links.shared and kind == "process":
        instead = 'This fit does not hold the effects: use kind="one_step".'
        raise refusal(problem.model, "process residuals", instead)
    if fit.paths is None and kind != "one_step":
        raise ModelError(
            f"A fit made by from_draws holds no paths, so it has no {kind} residuals. "
            'Use kind="one_step".'
        )
    if fit.paths is None:
        require_proper_start(problem, "A filter for a fit that holds no paths")
    if kind == "process" and len(problem.data) < 2:
        raise ModelError("A single row has no step, so it has no process residuals.")
    count = (100 if kind == "one_step" else 500) if draws is None else draws
    params, states = selection.posterior_draws(fit, count)
    key_draws, key_ties = random.split(random.as_key(key))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key_ties)))

    def finish(place: QuantilePosition) -> np.ndarray:
        return np.asarray(place.excess, float) if raw else place.score(rng)

    if kind == "process":
        if streams is not None:
            raise ValueError("Process residuals belong to the state, so they take no streams=.")
        places = pointwise.over_draws(
            residual_kinds.of_process, problem, params, states, count, key_draws
        )
        found = _by_component(problem, jax.tree.map(finish, places, is_leaf=is_position))
        return Residuals(kind, found, raw, fit.data, {})

    obstacles = pointwise.undrawable(problem)
    if kind == "observation":
        why = 'It is exact, so look at kind="process".'
        obstacles |= dict.fromkeys(problem.model.exact_streams, why)
    chosen, skipped = selection.choose_streams(problem, streams, obstacles, f"{kind} residuals")
    if kind == "observation":
        function = residual_kinds.of_observations
        places = pointwise.over_draws(function, problem, params, states, count, key_draws, chosen)
    else:
        paths = states if problem.traits.diffuse else None
        whole = joined(problem)
        wide = dict(zip(problem.model.streams, whole.model.streams, strict=True))
        settings = tuple(wide[stream] for stream in chosen), num_particles, proposal
        places = _filtered(whole, params, paths, count, key_draws, settings)
        places = {stream: places[wide[stream]] for stream in chosen}
    found = {}
    for stream in chosen:
        values, shape = finish(places[stream]), problem.data.t.shape
        if links and kind == "one_step":
            values = values.reshape(count, *shape[::-1], -1).swapaxes(1, 2)
        values = values.reshape(count, *shape, -1)
        columns = problem.model.columns_of(stream)
        found |= dict(zip(columns, np.moveaxis(values, -1, 0), strict=True))
    return Residuals(kind, found, raw, fit.data, skipped)


def _given_effects(fit: Fit, problem: Problem) -> tuple[Fit, Problem]:
    """With any effects that sites share as parameters, if the fit holds them."""
    links = problem.traits.links
    names = [noise_name(name) for name, _ in links.shared] if links and not links.across else []
    if not names or set(names) - fit.stats.keys():
        return fit, problem
    return fit.but(params=fit.params | {n: fit.stats[n] for n in names}), unlinked(problem)


def _by_component(problem: Problem, steps: dict | np.ndarray) -> dict[str, np.ndarray]:
    """Process residuals by name, on the table's rows."""
    data = problem.data
    if not jax.tree.leaves(steps):
        name = type(problem.model.process).__name__
        raise ModelError(f"{name} has no process error, so it has no process residuals.")
    return {
        name: np.where(data.real_rows, np.insert(values, 0, np.nan, axis=-1), np.nan)
        for name, values in labels.components(steps, "state", 1 + data.t.ndim).items()
    }


def _filtered(
    problem: Problem, params: dict, paths: PyTree, count: int, key: PRNGKeyArray, settings: tuple
) -> dict[str, QuantilePosition]:
    function = residual_kinds.one_step_ahead
    problem = problem._replace(model=keyed_with(problem.model, settings[2]))
    places, ess = pointwise.over_draws(
        function, problem, params, paths, count, key, *settings, intensive=True
    )
    if (collapsed := np.median(ess, axis=0) < _FEW_PARTICLES).any():
        can_guide = settings[2] is None and problem.traits.smooth
        warn(
            f"Fewer than {_FEW_PARTICLES} particles hold the weight at {collapsed.sum()} row(s), "
            f"first at {problem.data.where(first_index(collapsed))}, so the residuals just after "
            "may be too large. Either the model misses those values, or the filter needs a larger "
            + ('num_particles or proposal="auto".' if can_guide else "num_particles."),
            kind="particle collapse",
        )
    return places
