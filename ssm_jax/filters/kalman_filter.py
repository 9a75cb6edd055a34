"""`ssm.kalman_filter`: the standard, square-root, extended and ensemble Kalman filters.

This driver checks the call, runs the pure filters of `filters.gaussian`, and warns of failure.
"""

from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, retries
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare, require_proper_start
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.tracing.cache_keys import keyed
from ssm_jax.core.validation import first_index
from ssm_jax.errors import ModelError, require_count, suggest, warn
from ssm_jax.filters.gaussian import kalman_likelihood, kalman_pass
from ssm_jax.filters.gaussian.ensemble_kalman import EnsembleKalman
from ssm_jax.filters.gaussian.linearise import Coordinates
from ssm_jax.filters.gaussian.linearity import why_not_linear_gaussian
from ssm_jax.filters.particle.feynman_kac import FilterInfo, FilterState, ParticleFilter
from ssm_jax.filters.particle_filter import failure_place
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit

KalmanMethod = Literal["standard", "square_root", "extended", "ensemble"]
_MOST_ROUNDING_ERROR = 0.05


class KalmanResult(eqx.Module):
    """The output of `kalman_filter`. With sites, all but the first have a leading site axis.

    "Predicted" is the law of `x[t]` given the rows before `t`, and "filtered" given row `t` too.
    Means and standard deviations have the state's pytree, with leaves `(rows, ...)`, and are in the
    state's own units even where the filter works on logarithms. Where a diffuse part is not yet
    determined, its mean and covariances are NaN and its sd is infinite.

    Attributes:
        log_likelihood: `log p(y)`, exact for the standard and square-root filters.
        log_likelihood_increments: `log p(y[t] | y[:t])`, `(rows,)`.
        predicted_covariance: `(rows, d, d)`, over the state's leaves in the order of
            `jax.tree.leaves`. The ensemble filter never forms it, and gives `None`.
        filtered_covariance: Likewise.
    """

    log_likelihood: Float[Array, ""]
    log_likelihood_increments: Float[Array, "*sites rows"]
    predicted_mean: PyTree
    predicted_sd: PyTree
    predicted_covariance: Float[Array, "*sites rows d d"] | None
    filtered_mean: PyTree
    filtered_sd: PyTree
    filtered_covariance: Float[Array, "*sites rows d d"] | None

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
            `"extended"` linearises a smooth model about the running mean. `"ensemble"` needs only
            a simulator. Both are approximations, and use just the mean and variance of a stream
            that is not normal or lognormal.
        num_members: The size of the ensemble.
        params: Values for the fields that hold an `ssm.param`.
        key: A JAX key or an integer seed, for the ensemble filter.
    """
    if method not in (choices := get_args(KalmanMethod)):
        raise ValueError(f"method={method!r} is unknown. {suggest(method, choices)}")
    problem = prepare(model, data)
    params = fixed_values(problem.model, params, "A filter")
    _require_served(problem, method)
    if method == "ensemble":
        require_count("num_members", num_members, least=2)
        if key is None:
            raise TypeError("The ensemble filter is random: pass key=, an integer or a JAX key.")
        result = _ensemble(problem.model, params, problem.rows, random.as_key(key), num_members)
        rounding_error: Any = 0.0
    else:
        is_inner = is_traced((problem.model, params, problem.rows))
        result, rounding_error = _recursive(problem.model, params, problem.rows, method, is_inner)
    warn_of_breakdown(problem, result.log_likelihood_increments, rounding_error)
    return result


def warn_of_breakdown(
    problem: Problem, increments: Float[Array, "*sites rows"], rounding_error: Any
) -> None:
    """Say where a Kalman filter's likelihood stopped being finite, or its precision ran out."""
    if is_traced((increments, problem.data)):
        return
    is_imprecise = np.asarray(rounding_error) > _MOST_ROUNDING_ERROR
    if (is_broken := not np.isfinite(increments).all()) or is_imprecise.any():
        if not retries.is_float64():
            raise retries.NumericalFailure
        retries.request_retry(problem.model)
    if is_broken:
        warn(
            f"The Kalman filter's likelihood is not finite {failure_place(problem, increments)}. "
            "Check that value and the parameters. If variances differ hugely in size, use "
            'ssm.kalman_filter(..., method="square_root").',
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
    if method == "ensemble":
        require_proper_start(problem, "The ensemble filter")
    if method == "extended" and not found.smooth:
        raise ModelError(
            f"The extended Kalman filter differentiates a step by its normal noise, which {name} "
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
    square_root, extended = method == "square_root", method == "extended"

    def one_site(model: Model, rows: Row) -> tuple[Any, ...]:
        found = kalman_pass.solve(model, rows, square_root=square_root, extended=extended)
        increments, predicted, filtered = found.forward()
        moments = jax.vmap(lambda law: state_moments(found.coords, law))
        # Within a larger program, one that reads only the total then pays for nothing else.
        terms = (
            kalman_likelihood.terms(model, rows, square_root)
            if is_inner and not extended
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
    model: Model, params: Params, rows: Row, key: PRNGKeyArray, num_members: int
) -> KalmanResult:
    def record(state: FilterState, info: FilterInfo) -> tuple[Any, ...]:
        mean = jax.tree.map(lambda leaf: leaf.mean(axis=0), state.particles)
        sd = jax.tree.map(lambda leaf: leaf.std(axis=0, ddof=1), state.particles)
        return info.log_likelihood_increment, mean[0], sd[0], None, mean[1], sd[1], None

    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple[Any, ...]:
        loop = ParticleFilter(EnsembleKalman(model), num_members, ess_threshold=0)
        return loop.run(key, rows, record)[1]

    fields = dynamics.over_sites(one_site, model, params, rows, dynamics.site_keys(model, key))
    return KalmanResult(jnp.sum(fields[0]), *fields)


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
