"""`models.dynamic_factors`: several observed columns that follow a few latent trends."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import scipy
from jaxtyping import Array, Float

from ssm_jax import dist
from ssm_jax.core.data import Data
from ssm_jax.core.laws import Law
from ssm_jax.core.model import Model
from ssm_jax.core.modules import Observation, Process, Scalar
from ssm_jax.core.parameters import is_param, param
from ssm_jax.core.row import Row
from ssm_jax.errors import DataError, ModelError, require_count, suggest
from ssm_jax.models.defaults import as_field, filled, named, replaced
from ssm_jax.models.time_series.anchored_loadings import AnchoredNormal
from ssm_jax.numerics.compile import is_traced

Family = Literal["normal", "lognormal", "poisson", "negative_binomial"]
_INITIAL_VARIANCE = 5.0


def dynamic_factors(
    columns: Sequence[str],
    factors: int = 1,
    *,
    family: Family = "normal",
    autoregressive: bool = False,
    equal_errors: bool = False,
    drivers: Sequence[str] = (),
    anchors: Sequence[str] | None = None,
    loadings: Scalar = None,
    mean: Scalar = None,
    transition: Scalar = None,
    sigma_obs: Scalar = None,
    size: Scalar = None,
    **effects: Scalar,
) -> Model:
    """A dynamic factor model (Harvey 1989, ch. 8), in which a few latent trends drive the columns.

        x[t] = transition @ x[t-1] + Normal(0, 1)
        signal[t] = mean + loadings @ x[t] + sum_k effect_k (driver_k[t] - its mean)
        y[t] ~ Normal(signal[t], sigma_obs)

    The state `x` holds the factors, which are random walks by default. Any cell may be blank, and
    forecasts are of the columns. Each factor has an anchor: a column that loads positively on it,
    and not at all on later factors. That identifies `loadings`, `(columns, factors)`. Random walks
    start from 0 if `mean` is estimated. Otherwise `x[1] ~ Normal(0, sqrt(5))`, as in MARSS.

    Each parameter takes a number or an array, an `ssm.param`, or `None` for its default prior. Let
    `s` be a column's sd and `d` its root mean square change from one value to the next, on the
    signal's scale. Its loadings are `Normal(0, d)`, its `sigma_obs` is `HalfNormal(d)`, its `mean`
    is normal about the column's own with an sd of `2.5 s`, and a driver's effect is `Normal(0, s)`
    for each sd of the driver. So the columns need not be standardised. `size` is `LogNormal(3, 2)`.

    Args:
        columns: The observed columns.
        factors: How many there are, which must be fewer than the columns.
        family: Unless it is `"normal"`, the signal is the log of a lognormal's median, or of the
            mean of counts. Negative binomial counts have a `size`, and no counts have `sigma_obs`.
        autoregressive: Estimate the whole matrix `transition`, with each element normal about that
            of `0.5 I`, with an sd of 0.3. A `transition` of your own may also be its diagonal.
        equal_errors: One `sigma_obs` or `size` for all the columns.
        drivers: Columns that act on the signal, each by a vector `effect_NAME`.
        anchors: A column for each factor. By default they are chosen from the data to be the least
            alike, which keeps the posterior simple. MARSS takes the first ones.
    """
    columns, drivers = (_names(x) for x in (columns, drivers))
    require_count("factors", factors)
    if len(set(columns)) < len(columns) or len(columns) <= factors:
        raise ModelError(
            f"{factors} factor(s) need at least {factors + 1} distinct columns, not {columns}."
        )
    if family not in get_args(Family):
        raise ModelError(f"family={family!r} is unknown. {suggest(str(family), get_args(Family))}")
    if anchors is not None:
        anchors = _names(anchors)
        if not len(anchors) == len(set(anchors) & set(columns)) == factors or loadings is not None:
            raise ModelError(
                f"anchors takes {factors} of the columns {columns}, and no loadings of your own."
            )
    known = [f"effect_{name}" for name in drivers]
    for name in effects.keys() - known:
        raise ModelError(f"dynamic_factors takes no {name!r}. {suggest(name, known)}")
    if size is not None and family != "negative_binomial":
        raise ModelError('size goes with family="negative_binomial".')
    if sigma_obs is not None and not family.endswith("normal"):
        raise ModelError(f"Counts have no sigma_obs, and family is {family!r}.")
    if autoregressive and transition is None:
        transition = param(nd.Normal(0.5 * np.eye(factors), 0.3))
    square, vector = (factors, factors), [(), (len(columns),)]
    transition = _shaped("transition", transition, [(), square[:1], square])
    # A mean could not be told from the start of a random walk.
    process = Factors(transition, factors, transition is None and (mean is None or is_param(mean)))
    observation = Loaded(
        _shaped("loadings", loadings, [(len(columns), factors)]),
        _shaped("mean", mean, vector),
        _shaped("sigma_obs", sigma_obs, vector),
        _shaped("size", size, vector),
        {
            k: _shaped(name, effects.get(name), vector)
            for k, name in zip(drivers, known, strict=True)
        },
        None,
        columns,
        factors,
        family,
        bool(equal_errors),
        anchors,
    )
    streams: dict[Any, Observation] = {columns: observation}
    return Model(process, streams)


def _names(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _shaped(name: str, value: Scalar, shapes: list[tuple[int, ...]]) -> Scalar:
    value = named(as_field(name, value), name)
    if value is not None and not (is_param(value) and value.given):
        shape = value.prior.shape() if is_param(value) else np.shape(value)
        if shape not in shapes:
            wanted = " or ".join(map(str, shapes))
            raise ModelError(f"{name} has the shape {shape}, and needs {wanted}.")
    return value


class Factors(Process):
    """The latent factors of `dynamic_factors`."""

    forecasts_observations: ClassVar[bool] = True
    needs_gradient_moves: ClassVar[bool] = True

    transition: Scalar
    count: int = eqx.field(static=True)
    starts_at_zero: bool = eqx.field(static=True)

    def initial(self, u: Row) -> Law:
        zeros = jnp.zeros(self.count)
        return zeros if self.starts_at_zero else nd.Normal(zeros, math.sqrt(_INITIAL_VARIANCE))

    def step(self, x: Float[Array, " factors"], u: Row) -> nd.Distribution:
        if self.transition is not None and jnp.ndim(self.transition) == 2:
            return nd.Normal(jnp.matmul(self.transition, x, precision="highest"), 1.0)
        return nd.Normal(x if self.transition is None else self.transition * x, 1.0)


class Loaded(Observation):
    """The columns of `dynamic_factors`. `centres` holds the drivers' means, once they are known."""

    loadings: Scalar
    mean: Scalar
    sigma_obs: Scalar
    size: Scalar
    effect: dict[str, Scalar]
    centres: dict[str, Any] | None
    columns: tuple[str, ...] = eqx.field(static=True)
    factors: int = eqx.field(static=True)
    family: Family = eqx.field(static=True)
    equal_errors: bool = eqx.field(static=True)
    anchors: tuple[str, ...] | None = eqx.field(static=True)

    def observe(self, x: Float[Array, " factors"], u: Row) -> nd.Distribution:
        signal = self.mean + jnp.matmul(self.loadings, x, precision="highest")
        for name, effect in self.effect.items():
            signal += effect * (u[name] - (self.centres or {})[name])
        if self.family == "poisson":
            return dist.Poisson(jnp.exp(signal), validate_args=False)
        if self.family == "negative_binomial":
            return dist.NegativeBinomial2(jnp.exp(signal), self.size, validate_args=False)
        law = nd.Normal if self.family == "normal" else nd.LogNormal
        return law(signal, self.sigma_obs, validate_args=False)

    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        if self.centres is not None:
            return self
        spreads = {name: _centre_and_sd(data[name], name) for name in self.effect}
        known = replaced(self, centres={name: centre for name, (centre, _) in spreads.items()})
        errors = {"poisson": [], "negative_binomial": ["size"]}.get(self.family, ["sigma_obs"])
        fields = [getattr(self, name) for name in ("loadings", "mean", *errors)]
        if all(value is not None for value in (*fields, *self.effect.values())):
            return known
        if not observed.size or is_traced(observed):
            raise ModelError(
                "dynamic_factors scales its default priors by the observed values, which are "
                "absent or traced. Give each parameter a value or an ssm.param, or first call "
                "model.with_defaults(data) on a table."
            )
        y = np.moveaxis(self._on_signal_scale(observed), -1, 0)
        centre, sd = np.array(list(map(_centre_and_sd, y, self.columns))).T
        change = np.array([np.sqrt(np.mean(np.diff(own[np.isfinite(own)]) ** 2)) for own in y])
        shape = () if self.equal_errors else change.shape
        priors = {
            "mean": nd.Normal(centre, 2.5 * sd),
            "sigma_obs": nd.HalfNormal(change if shape else change.mean()),
            "size": nd.LogNormal(np.full(shape, 3.0), 2.0),
        }
        effect = {
            name: param(nd.Normal(0 * sd, sd / spreads[name][1]), name=f"effect_{name}")
            if own is None
            else own
            for name, own in self.effect.items()
        }
        scores = np.nan_to_num((y.reshape(len(y), -1).T - centre) / change)
        known = filled(known, loadings=self._anchored(scores, change))
        return filled(
            replaced(known, effect=effect), **{n: param(priors[n]) for n in ("mean", *errors)}
        )

    def _on_signal_scale(self, y: np.ndarray) -> np.ndarray:
        """NaN for an impossible value, which the checks of the table will name."""
        if self.family == "normal":
            return np.asarray(y, float)
        y = np.asarray(y, float) + (0.0 if self.family == "lognormal" else 0.5)
        return np.log(np.where(y > 0, y, np.nan))

    def _anchored(self, scores: Float[np.ndarray, "rows columns"], scale: np.ndarray) -> Scalar:
        """Principal components choose the anchors, and give searches a start of the right signs."""
        # The errors add nothing to the covariance at a lag.
        lagged = scores[1:].T @ scores[:-1]
        values, vectors = np.linalg.eigh(lagged + lagged.T)
        values /= np.abs(values).max()
        rough = (vectors * np.sqrt(np.abs(values)))[:, -self.factors :]
        first = list(scipy.linalg.qr(rough.T, pivoting=True)[2][: self.factors])
        first = [self.columns.index(name) for name in self.anchors] if self.anchors else first
        order = np.eye(len(scale))[:, first + [n for n in range(len(scale)) if n not in first]]
        triangle = np.linalg.qr(rough.T @ order).R.T
        triangle *= np.where(np.diagonal(triangle) < 0, -1, 1)
        start = scale[:, None] * (order @ (triangle / 2 + 0.05 * np.eye(*triangle.shape)))
        return param(AnchoredNormal(scale, order, self.factors), init=start)


def _centre_and_sd(values: Any, column: str) -> tuple[Any, Any]:
    if is_traced(values):
        return jnp.nanmean(values), jnp.nanstd(values)
    seen = np.asarray(values, float)[np.isfinite(values)]
    if not seen.size or seen.min() == seen.max():
        raise DataError(
            f"Column {column!r} has no two values that differ, so a factor model can learn nothing "
            "from it. Leave it out.",
            column=column,
        )
    return np.asarray(seen.mean()), np.asarray(seen.std())
