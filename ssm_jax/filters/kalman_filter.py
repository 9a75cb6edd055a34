"""`ssm.kalman_filter`: the standard, square-root, extended, unscented and ensemble Kalman filters.

This driver checks the call, runs the pure filters of `filters.gaussian`, and warns of failure.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, retries
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.sites.unlinking import joined, sites_first
from ssm_jax.core.stacked_rows import stacked
from ssm_jax.core.tracing.cache_keys import keyed
from ssm_jax.core.validation import first_index
from ssm_jax.errors import ModelError, suggest, warn
from ssm_jax.filters import ensemble_checks
from ssm_jax.filters.gaussian import ensemble_kalman, kalman_likelihood, kalman_pass, linearise
from ssm_jax.filters.gaussian.ensemble_kalman import Diagnostics, Settings
from ssm_jax.filters.gaussian.linearise import Coordinates
from ssm_jax.filters.gaussian.linearity import why_not_linear_gaussian
from ssm_jax.filters.particle_filter import failure_place
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.progress import say_once

KalmanMethod = Literal["standard", "square_root", "extended", "unscented", "ensemble"]
T = TypeVar("T")
MOST_ROUNDING_ERROR = 0.05
_USE_SQUARE_ROOT = (
    'If variances differ hugely in size, use ssm.kalman_filter(..., method="square_root").'
)
_USE_EXTENDED = 'A sigma point may have left the model\'s range: try method="extended".'


class KalmanResult(eqx.Module):
    """The output of `kalman_filter`. With sites, all but the first have a leading site axis.

    "Predicted" is the law of `x[t]` given the rows before `t`, and "filtered" given row `t` too.
    Means and standard deviations have the state's pytree, with leaves `(rows, ...)`, and are in the
    state's own units even where the filter works on logarithms. Where a diffuse part is not yet
    determined, its mean and covariances are NaN and its sd is infinite.

    Linked sites are filtered as one state, whose leaves have the sites first. Only the means and
    sds then have a leading site axis.

    Attributes:
        log_likelihood: `log p(y)`, exact for the standard and square-root filters.
        log_likelihood_increments: `log p(y[t] | y[:t])`, `(rows,)`.
        predicted_covariance: `(rows, d, d)`, over the state's leaves in the order of
            `jax.tree.leaves`. The ensemble filter never forms it, and gives `None`.
        filtered_covariance: Likewise.
        innovations: From the ensemble filter, `(rows, observed numbers)`: each observation's error
            over its sd, given those before it, and NaN for a blank. They are about standard normal
            while the filter tracks the state.
        inflation: From the ensemble filter, `(rows,)`: the factor used, averaged over the state.
    """

    log_likelihood: Float[Array, ""]
    log_likelihood_increments: Float[Array, "*sites rows"]
    predicted_mean: PyTree
    predicted_sd: PyTree
    predicted_covariance: Float[Array, "*sites rows d d"] | None
    filtered_mean: PyTree
    filtered_sd: PyTree
    filtered_covariance: Float[Array, "*sites rows d d"] | None
    innovations: Float[Array, "*sites rows k"] | None = None
    inflation: Float[Array, "*sites rows"] | None = None

    @property
    def mean(self) -> PyTree:
        """The filtered mean, under the name that `particle_filter` gives it."""
        return self.filtered_mean


@retrying
def kalman_filter(
    model: Model,
    data: Data,
    *,
    method: KalmanMethod = "standard",
    num_members: int = 100,
    inflation: float | None = None,
    taper: Any = None,
    params: Params | None = None,
    key: random.KeyLike | None = None,
) -> KalmanResult:
    """Run a Kalman filter (Kalman 1960). It works under `jit`, `vmap` and `grad`.

    Args:
        model: A model whose parameters are all fixed, in its fields or by `params`.
        data: The table.
        method: `"standard"` and `"square_root"` are exact, and refuse a model that is not linear
            Gaussian, either as written or on the log scale. The second carries a square root of
            the covariance, which keeps twice the digits when variances differ hugely in size; in
            float32, so does the first for a state of several numbers.
            `"extended"` linearises a smooth model about the running mean. `"unscented"` does so at
            sigma points `sqrt(3)` sd from it, and so allows for curvature (Julier & Uhlmann 2004).
            `"ensemble"` needs only a simulator, and suits large states: it is a square-root filter
            with random rotations (Sakov & Oke 2008), and warns if its innovations show that it has
            lost the state. These three are approximations, and use just the mean and variance of
            a stream that is not normal or lognormal.
        num_members: The size of the ensemble, `N`.
        inflation: After each update, the members' departures from their mean are multiplied by
            this; 1 turns it off. By default it is `sqrt(1 + 0.8 D / (N - 1))`, at most 2, where `D`
            is the squared Mahalanobis distance that the update moved the mean. That makes up for
            the error of a small ensemble, and not for noise that the model lacks.
        taper: Localises the ensemble's update (Hunt et al. 2007): `taper[i, j]`, from 0 to 1,
            divides the error variance of observed number `j` in the update of state number `i`.
            The state is in the order of `jax.tree.leaves`, and the observations in that of the
            streams and their columns. See `ssm.filters.gaspari_cohn`. It is an array, or a sparse
            matrix of SciPy or JAX; time and memory grow with the entries that are not 0.
        params: Values for the fields that hold an `ssm.param`.
        key: A JAX key or an integer seed, for the ensemble filter.
    """
    if method not in (choices := get_args(KalmanMethod)):
        raise ValueError(f"method={method!r} is unknown. {suggest(method, choices)}")
    problem = joined(as_written := prepare(model, data))
    params = fixed_values(problem.model, params, "A filter")
    if method == "ensemble":
        result = by_ensemble(_ensemble, problem, params, key, num_members, inflation, taper)
    else:
        ensemble_checks.require_unset(method, inflation=inflation, taper=taper)
        _require_served(problem, method)
        is_inner = is_traced((problem.model, params, problem.rows))
        result, rounding_error = _recursive(problem.model, params, problem.rows, method, is_inner)
        advice = _USE_EXTENDED if method == "unscented" else _USE_SQUARE_ROOT
        warn_of_breakdown(problem, result.log_likelihood_increments, rounding_error, advice)
    names = "predicted_mean", "predicted_sd", "filtered_mean", "filtered_sd"
    return trees.replace(result, **{n: sites_first(as_written, getattr(result, n)) for n in names})


def by_ensemble(
    program: Callable[..., tuple[T, Diagnostics]],
    problem: Problem,
    params: Params,
    key: random.KeyLike | None,
    num_members: int,
    *options: Any,
) -> T:
    """Check the options of `ensemble_checks.settings_of`, run a filter or a smoother, and warn."""
    _require_served(problem, "ensemble")
    settings = ensemble_checks.settings_of(problem, num_members, *options)
    if key is None:
        raise TypeError("The ensemble filter is random: pass key=, an integer or a JAX key.")
    rows = stacked(problem.model, problem.rows)
    arrays = problem.model, params, rows, random.as_key(key)
    width = math.inf if is_traced(arrays) else num_members * problem.numbers_in_a_row
    with hardware.placed(width, None, None, say_once, can_insist=False):
        result, found = program(*arrays, settings)
    advice = "A member may have left the model's range: try more members, or inflation=1."
    warn_of_breakdown(problem, found.increment, found.rounding_error, advice)
    ensemble_checks.warn_if_lost(problem, settings, found.innovations)
    return result


def warn_of_breakdown(
    problem: Problem,
    increments: Float[Array, "*sites rows"],
    rounding_error: Any,
    advice: str = _USE_SQUARE_ROOT,
) -> None:
    """Say where a Kalman filter's likelihood stopped being finite, or its precision ran out."""
    if is_traced((increments, problem.data)):
        return
    is_imprecise = np.asarray(rounding_error) > MOST_ROUNDING_ERROR
    if (is_broken := not np.isfinite(increments).all()) or is_imprecise.any():
        if not retries.is_float64():
            raise retries.NumericalFailure
        retries.request_retry(problem.model)
    if is_broken:
        warn(
            f"The Kalman filter's likelihood is not finite {failure_place(problem, increments)}. "
            f"Check that value and the parameters. {advice}",
            kind="impossible data",
        )
    elif is_imprecise.any():
        warn(
            f"At {problem.data.where(first_index(is_imprecise))} the state is so much less certain "
            "than its observation that rounding may spoil the Kalman filter, even in float64. "
            "Narrow the initial distribution, or use dist.Diffuse.",
            kind="rounding",
        )


def _require_served(problem: Problem, method: str) -> None:
    found, name = problem.traits, type(problem.model.process).__name__
    whole = any(not jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(found.state))
    if found.discrete or whole:
        raise ModelError(
            f"A Kalman filter needs a continuous state, and that of {name} is discrete. "
            "Use ssm.particle_filter."
        )
    if method in get_args(kalman_pass.Rule) and not found.smooth:
        raise ModelError(
            f"The {method} Kalman filter linearises a step in its normal noise, which {name} "
            'does not allow. Use method="ensemble" or ssm.particle_filter.'
        )


def state_moments(coords: Coordinates, law: kalman_pass.Moments) -> tuple[PyTree, PyTree, Array]:
    """The mean, sd and covariance of the state, whose logged parts are lognormal."""
    (mean, covariance, unknown), logged = law, coords.is_logged
    if logged.any():
        both = np.outer(logged, logged)
        slope = jnp.exp(jnp.where(logged, mean + jnp.diag(covariance) / 2, 0.0))
        covariance = jnp.where(both, jnp.expm1(jnp.where(both, covariance, 0.0)), covariance)
        mean, covariance = jnp.where(logged, slope, mean), covariance * jnp.outer(slope, slope)
    variance = jnp.diag(covariance)
    sd = jnp.where(variance <= 0, 0.0, jnp.sqrt(jnp.where(variance <= 0, 1.0, variance)))
    if unknown is not None:
        mean, sd = jnp.where(unknown, jnp.nan, mean), jnp.where(unknown, jnp.inf, sd)
        covariance = jnp.where(unknown | unknown[:, None], jnp.nan, covariance)
    return trees.unflatten(mean, coords.like), trees.unflatten(sd, coords.like), covariance


@jit
def _recursive(
    model: Model, params: Params, rows: Row, method: str, is_inner: bool
) -> tuple[KalmanResult, Array]:
    square_root = method == "square_root"
    rule: Any = method if method in get_args(kalman_pass.Rule) else None

    def one_site(model: Model, rows: Row) -> tuple[Any, ...]:
        found = kalman_pass.solve(model, rows, square_root=square_root, rule=rule)
        increments, predicted, filtered = found.forward()
        moments = jax.vmap(lambda law: state_moments(found.coords, law))
        # Within a larger program, one that reads only the total then pays for nothing else.
        terms = (
            kalman_likelihood.terms(model, rows, square_root)
            if is_inner and not rule
            else increments
        )
        return (
            terms,
            increments,
            *moments(predicted),
            *moments(filtered),
            found.record.rounding_error,
        )

    terms, *fields, rounding_error = dynamics.over_sites(one_site, model, params, rows)
    return KalmanResult(jnp.sum(terms), *fields), rounding_error


@jit
def _ensemble(
    model: Model, params: Params, rows: Row, key: PRNGKeyArray, settings: Settings
) -> tuple[KalmanResult, Diagnostics]:
    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple[Any, ...]:
        moments = functools.partial(ensemble_kalman.moments, linearise.coordinates(model))

        def record(cycle: ensemble_kalman.Cycle) -> tuple[Any, ...]:
            return *moments(cycle.predicted), None, *moments(cycle.updated[0]), None

        return ensemble_kalman.run(model, rows, key, settings, record)[:2]

    keys = dynamics.site_keys(model, key)
    found, fields = dynamics.over_sites(one_site, model, params, rows, keys)
    fields = found.increment, *fields, found.innovations, found.inflation
    return KalmanResult(jnp.sum(found.increment), *fields), found


def is_linear_gaussian(model: Model, data: Data | None = None) -> bool:
    """Whether the Kalman filter is exact for a model, at every parameter value and input.

    Deterministic parts such as lags are allowed, and so are `ssm.Exact` streams and lognormal
    steps and observations that are linear on the log scale. The answer comes from the operations
    that the model is written with, so it is never True in error; one that is linear only by
    cancellation, such as `x * x / x`, gives False. A ready-made model needs the `data` that set its
    defaults.
    """
    model = keyed(model if data is None else model.with_defaults(data))
    return why_not_linear_gaussian(model) is None
