"""Prior and posterior predictive checks: do the data look like data that the model makes?"""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.checks import selection
from ssm_jax.checks.display import TAIL, Shown, left_out
from ssm_jax.checks.selection import Names
from ssm_jax.core import dynamics, labels, laws
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem, prepare, require_proper_start
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.errors import DataError, ModelError, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.numerics import random, trees
from ssm_jax.simulation import simulator
from ssm_jax.storage import pointwise
from ssm_jax.storage.auxiliary_draws import Against, against_auxiliary

Statistics = Mapping[str, Callable[..., float]]
Series = Float[np.ndarray, "draws seen"]


def _cv(y: Series, _: Series) -> np.ndarray:
    spread = np.sqrt(((y - y.mean(-1, keepdims=True)) ** 2).sum(-1) / (y.shape[-1] - 1))
    # A series of zeros does not vary.
    return np.where(spread == 0, 0.0, spread / np.abs(y.mean(-1)))


_BUILT_IN: dict[str, Callable[[Series, Series], np.ndarray]] = {
    "mean": lambda y, _: y.mean(-1),
    "cv": _cv,
    "squared_discrepancy": lambda y, expected: ((y - expected) ** 2).sum(-1),
    "mean_abs_difference": lambda y, _: np.abs(np.diff(y)).sum(-1) / (y.shape[-1] - 1),
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Shown):
    """Statistics of the data, beside the same statistics of replicated data.

    Attributes:
        observed: The data's statistics, with draws down and `([site,] variable, statistic)` across.
            The last site, `"total"`, is the sum over sites.
        replicated: The same for each draw's replicate.
        replicates: By column, `(draws, [sites,] rows)`; NaN where the data are missing.
        skipped: The streams that were left out, each with the reason.
    """

    title: str
    observed: pd.DataFrame
    replicated: pd.DataFrame
    replicates: dict[str, np.ndarray]
    data: Data
    skipped: dict[str, str]

    def summary(self) -> pd.DataFrame:
        """The observed statistic (its mean over draws), quantiles of the replicated one, and the
        Bayesian p-value `P(replicated > observed) + P(replicated = observed) / 2`."""
        signs = np.sign(self.replicated - self.observed)
        spread = labels.describe(self.replicated.to_numpy())
        quantiles = {name: spread[name] for name in ("q025", "q50", "q975")}
        p_value = (1 + signs.mean()) / 2
        return pd.DataFrame({"observed": self.observed.mean(), **quantiles, "p_value": p_value})

    @property
    def findings(self) -> tuple[str, ...]:
        """A sentence for each p-value outside 0.025 to 0.975."""
        found, p_values = [], self.summary()["p_value"]
        for (*site, variable, statistic), p in p_values[abs(p_values - 0.5) > 0.5 - TAIL].items():
            place = f" ({self.data.site} {site[0]})" if site else ""
            found.append(
                f"The {statistic.replace('_', ' ')} of {variable!r}{place} is "
                f"{'higher' if p < 0.5 else 'lower'} in the data than the model expects "
                f"(p = {p:.3f})."
            )
        return tuple(found)

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        remarks = self.findings or [f"No p-value is outside {TAIL} to {1 - TAIL}."]
        return self.title, self.summary(), [*left_out(self.skipped), *remarks]


@retrying
def posterior_predictive(
    fit: Fit,
    *,
    statistics: Statistics | None = None,
    new_states: bool | None = None,
    streams: Names | None = None,
    draws: int = 1000,
    key: random.KeyLike,
) -> PredictiveCheck:
    """Compare the data with replicates from the posterior (Gelman, Meng & Stern 1996).

    Each column, at each site, is a series `y` of the values that are not missing. Its statistics
    are the mean, the CV, `sum((y - expected)^2)` and `mean(|y[i] - y[i-1]|)`. `expected` is the
    observation without its error; with new states, it is the median of the replicates. Each set
    of auxiliary data is one more series, row after row; with sites it is listed under the total.

    Args:
        fit: From `ssm.fit`, `ssm.load` or `ssm.Fit.from_draws`.
        statistics: More statistics by name: NumPy functions `f(y)` or `f(y, expected)`.
        new_states: False observes each draw's own path again, which tests the observations. True
            also simulates a new path from its first state, which tests the process too. By default
            False, unless the model has an `ssm.Exact` stream or the fit holds no paths.
        streams: The streams to check; by default all that can be, and the auxiliary data.
        draws: How many replicates.
        key: A JAX key or an integer seed.
    """
    problem, functions = selection.problem_of(fit), _functions(statistics)
    exact, obstacles = problem.model.exact_streams, pointwise.undrawable(problem)
    if new_states is None:
        new_states = fit.paths is None or bool(exact)
    if fit.paths is None:
        require_proper_start(problem, "A check of a fit that holds no paths")
    if not new_states:
        if fit.paths is None:
            raise ModelError("A fit made by from_draws holds no paths, so use new_states=True.")
        obstacles |= dict.fromkeys(exact, "It is exact, so it needs new_states=True.")
    chosen, skipped = selection.choose_streams(problem, streams, obstacles, "predictive check")
    params, states = selection.posterior_draws(fit, draws)
    simulate = _on_new_path if new_states else _on_own_path
    made = pointwise.over_draws(
        simulate, problem, params, states, draws, random.as_key(key), chosen
    )
    title = f"Posterior predictive check: {draws:,} replicates of the "
    title += "states and observations" if new_states else "observations"
    auxiliary = (
        {} if streams else against_auxiliary(problem.model, params, draws, random.as_key(key))
    )
    return _compare(title, problem, chosen, made[0], made[1], functions, skipped, auxiliary)


@retrying
def prior_predictive(
    model: Model,
    data: Data,
    *,
    statistics: Statistics | None = None,
    streams: Names | None = None,
    draws: int = 1000,
    key: random.KeyLike,
) -> PredictiveCheck:
    """`posterior_predictive` with parameters and states drawn from the prior. It needs no fit."""
    problem, functions = prepare(model, data), _functions(statistics)
    require_proper_start(problem, "A prior predictive check")
    obstacles = pointwise.undrawable(problem)
    chosen, skipped = selection.choose_streams(problem, streams, obstacles, "predictive check")
    key_params, key_paths = random.split(random.as_key(key))
    params = selection.prior_draws(problem.model, draws, key_params)
    made = pointwise.over_draws(_on_new_path, problem, params, None, draws, key_paths, chosen)
    title = f"Prior predictive check: {draws:,} replicates"
    auxiliary = {} if streams else against_auxiliary(problem.model, params, draws, key_paths)
    return _compare(title, problem, chosen, made[0], made[1], functions, skipped, auxiliary)


def _on_own_path(
    model: Model, rows: Row, path: PyTree, key: PRNGKeyArray, streams: tuple[str, ...]
) -> tuple[dict[str, Array], dict[str, Array]]:
    def one(x: PyTree, u: Row, key: PRNGKeyArray) -> tuple[dict[str, Array], dict[str, Array]]:
        expected: dict[str, Array] = {}
        for stream in streams:
            law = dynamics.observation_law(model, stream, x, u)
            with contextlib.suppress(NotImplementedError):
                expected |= pointwise.by_column(model, stream, laws.noise_free(law))
        return pointwise.replicate(model, x, u, key, streams), expected

    return jax.vmap(one)(path, rows, pointwise.row_keys(key, rows))


def _on_new_path(
    model: Model, rows: Row, path: PyTree, key: PRNGKeyArray, streams: tuple[str, ...]
) -> tuple[dict[str, Array], dict[str, Array]]:
    def report(model: Model, x: PyTree, u: Row, key: PRNGKeyArray) -> dict[str, Array]:
        return pointwise.replicate(model, x, u, key, streams)

    keys, number, u = random.keys_at(key, jnp.arange(3)), jnp.int32(0), trees.take(rows, 0)
    x = simulator.first_state(model, u, keys[0], number) if path is None else trees.take(path, 0)
    return simulator.from_first_row(model, rows, x, streams, (keys[2], keys[1]), number, report), {}


def _functions(statistics: Statistics | None) -> dict[str, Callable[[Series, Series], np.ndarray]]:
    if not isinstance(statistics, Mapping | None):
        raise TypeError('Give statistics by name, as in statistics={"largest": np.max}.')
    return _BUILT_IN | {str(name): _by_draw(name, f) for name, f in (statistics or {}).items()}


def _by_draw(name: str, function: Callable[..., float]) -> Callable[[Series, Series], np.ndarray]:
    if not callable(function):
        raise TypeError(f"The statistic {name!r} must be a function of a series, not {function!r}.")
    try:
        inspect.signature(function).bind(None)
        arity = 1
    except TypeError:
        arity = 2
    except ValueError:  # Some built-in functions have no signature.
        arity = 1

    def by_draw(y: Series, expected: Series) -> np.ndarray:
        pairs = zip(y.copy(), expected.copy(), strict=True)
        values = np.array([function(*pair[:arity]) for pair in pairs], float)
        if values.ndim != 1:
            raise ValueError(
                f"The statistic {name!r} must give one number, not shape {values.shape[1:]}."
            )
        return values

    return by_draw


def _compare(
    title: str,
    problem: Problem,
    streams: Sequence[str],
    drawn: Mapping[str, np.ndarray],
    expected: Mapping[str, np.ndarray],
    functions: Mapping[str, Callable[[Series, Series], np.ndarray]],
    skipped: dict[str, str],
    auxiliary: Mapping[str, Against],
) -> PredictiveCheck:
    data, columns = problem.data, selection.columns_of(problem.model, streams)
    if labels.TOTAL in (data.sites or ()):
        raise DataError(f"A site is named {labels.TOTAL!r}, which checks use for the sum of sites.")
    replicates = {c: np.where(np.isnan(data[c]), np.nan, drawn[c].astype(float)) for c in columns}
    is_valid = _finite_draws(data, replicates)
    found = {}

    def add(site: str | None, variable: str, y: np.ndarray, again: Series, own: Any) -> None:
        centre = np.broadcast_to(np.median(again, axis=0), again.shape)
        if own is not None:
            centre = np.where(np.isfinite(own), own, centre)
        # Both are laid out alike, so that equal series give exactly equal sums.
        pair = np.tile(y, (len(again), 1)), np.ascontiguousarray(again)
        with np.errstate(all="ignore"):
            for name, function in functions.items():
                found[site, variable, name] = np.array([function(each, centre) for each in pair])

    for number, site in enumerate(data.sites or [None]):
        for column in columns:
            y = np.atleast_2d(data[column])[number]
            if not (seen := ~np.isnan(y)).any():
                continue
            cells = (slice(None), *([number] if data.sites else []), seen)
            own = expected[column][is_valid][cells] if column in expected else None
            add(site, column, y[seen], replicates[column][is_valid][cells], own)
    if data.sites:
        for (_, column, name), values in list(found.items()):
            if not np.isnan(values).all():
                place = labels.TOTAL, column, name
                found[place] = found.get(place, 0) + values
    for name, (_, again, own) in auxiliary.items():
        y = np.asarray((problem.model.auxiliary or {})[name].observed, float)
        if again is None:
            skipped[name] = "Its distribution has no sample method."
            warn(
                f"The auxiliary data {name!r} give no predictive check. {skipped[name]}",
                kind="check skipped",
            )
            continue
        seen = ~np.isnan(y)
        kept: list[Any] = [
            x if x is None else x[is_valid][:, seen].astype(float) for x in (again, own)
        ]
        add(labels.TOTAL if data.sites else None, name, y[seen], *kept)
    index = pd.MultiIndex.from_tuples(list(found), names=[data.site, "variable", "statistic"])
    observed, replicated = (
        pd.DataFrame(values, columns=index if data.sites else index.droplevel(0))
        for values in np.stack(list(found.values()), axis=-1)
    )
    return PredictiveCheck(title, observed, replicated, replicates, data, skipped)


def _finite_draws(data: Data, replicates: Mapping[str, np.ndarray]) -> np.ndarray:
    """Which replicates are finite wherever the data have a value."""
    fine = [np.isfinite(values) | np.isnan(data[column]) for column, values in replicates.items()]
    is_valid = np.all([each.reshape(len(each), -1).all(axis=1) for each in fine], axis=0)
    message = (
        f"{(~is_valid).sum():,} of {len(is_valid):,} replicates overflowed or became undefined"
    )
    if is_valid.sum() < 2:
        raise ModelError(f"{message}. Narrow the priors on growth.")
    if not is_valid.all():
        warn(
            f"{message}. The check leaves them out, and so flatters the model. Narrow the priors "
            "on growth.",
            kind="overflow",
        )
    return is_valid
