"""Populations in classes of age, stage or sex, moved by a projection matrix."""

import abc
from collections.abc import Mapping
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float

from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.errors import ModelError
from ssm_jax.models import defaults
from ssm_jax.models.defaults import as_field, filled, named, parameter
from ssm_jax.models.populations import multiplicative
from ssm_jax.numerics import linalg


class MatrixProcess(Process):
    """A vector `n` of abundances by class: `log n[t] ~ Normal(log(A n[t-1]), S)`.

    A subclass writes `initial` and `matrix`. `S` has the standard deviations `sigma` and the given
    correlations. A class that nothing enters is exactly 0. Forecasts report the total by default.

    Args:
        sigma: One sd for all classes, or one for each. By default `Weibull(0.25, 1.5)`.
        correlation: One correlation for every pair of classes, or a correlation matrix, such as
            `ssm.param(dist.LKJ(3, 2.0))`. By default the errors are independent.
        noise: Whether `A n` is each class's `"median"` or its `"mean"`.
    """

    sigma: Scalar = parameter(kw_only=True)
    correlation: Scalar = parameter(kw_only=True)
    noise: Literal["median", "mean"] = eqx.field(static=True, default="median", kw_only=True)

    def __check_init__(self) -> None:
        if self.noise not in ("median", "mean"):
            raise ModelError(f'noise must be "median" or "mean", not {self.noise!r}.')

    @abc.abstractmethod
    def matrix(self, n: Float[Array, " k"], u: Row) -> Float[Array, "k k"]:
        """`A[i, j]`: what one member of class `j` adds to class `i` by row `u`."""

    def step(self, x: Float[Array, " k"], u: Row) -> laws.Law:
        matrix, k = jnp.asarray(self.matrix(x, u), float), jnp.size(x)
        wanted: list[tuple[str, Any, list[tuple[int, ...]]]] = [
            ("the state", x, [(k,)]),
            ("the matrix", matrix, [(k, k)]),
            ("sigma", self.sigma, [(), (k,)]),
            ("correlation", 0 if self.correlation is None else self.correlation, [(), (k, k)]),
        ]
        for name, value, shapes in wanted:
            if jnp.shape(value) not in shapes:
                raise ModelError(
                    f"{type(self).__name__} has {k} classes, so {name} must have shape "
                    f"{' or '.join(map(str, shapes))}, not {jnp.shape(value)}."
                )
        expected = linalg.matmul(matrix, x)
        # A negative abundance is no state at all: the particle is dropped and counted.
        law = multiplicative.about(
            jnp.where(expected < 0, jnp.nan, expected), self.sigma, self.noise
        )
        if self.correlation is None:
            return law
        correlation = self.correlation
        if not jnp.ndim(correlation):
            correlation = jnp.where(jnp.eye(k, dtype=bool), 1.0, correlation)
        return multiplicative.Correlated(law, jnp.linalg.cholesky(correlation))

    def quantity(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        return jnp.sum(x, axis=-1)

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        return filled(self, sigma=param(nd.Weibull(0.25, 1.5)))


class Deer(MatrixProcess):
    """Fawns, does and bucks, counted half a year after the births; after Raiho et al. (2015).

        A = [[0,                                   fecundity sqrt(doe_survival),  0            ],
             [female_share fawn_survival,          doe_survival,                  0            ],
             [(1 - female_share) fawn_survival,    0,                             buck_survival]]

    By default `fecundity ~ Normal(0.9, 0.5)` within (0, 3), `fawn_survival ~ Beta(3, 2)`,
    `doe_survival ~ Beta(6, 1.5)`, `buck_survival ~ Beta(3, 2)` and `female_share ~ Beta(312, 312)`.

    Args:
        initial: The three abundances at row 1, or their distribution. By default each is lognormal
            about a third of the first total, from the first stream that has one column.
    """

    fecundity: Scalar = None
    fawn_survival: Scalar = None
    doe_survival: Scalar = None
    buck_survival: Scalar = None
    female_share: Scalar = None
    start: Any = None

    def __init__(
        self,
        *,
        fecundity: Scalar = None,
        fawn_survival: Scalar = None,
        doe_survival: Scalar = None,
        buck_survival: Scalar = None,
        female_share: Scalar = None,
        initial: Any = None,
        **errors: Any,
    ) -> None:
        super().__init__(**errors)
        self.fecundity = as_field("fecundity", fecundity)
        self.fawn_survival = as_field("fawn_survival", fawn_survival)
        self.doe_survival = as_field("doe_survival", doe_survival)
        self.buck_survival = as_field("buck_survival", buck_survival)
        self.female_share = as_field("female_share", female_share)
        self.start = initial if laws.is_random(initial) else as_field("initial", initial)
        self.start = named(self.start, "initial")

    def initial(self, u: Row) -> laws.Law:
        return self.start

    def matrix(self, n: Array | None = None, u: Row | None = None) -> Float[Array, "3 3"]:
        return jnp.array(
            [
                [0.0, self.fecundity * jnp.sqrt(self.doe_survival), 0.0],
                [self.female_share * self.fawn_survival, self.doe_survival, 0.0],
                [(1 - self.female_share) * self.fawn_survival, 0.0, self.buck_survival],
            ]
        )

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        fecundity = nd.TruncatedNormal(0.9, 0.5, low=0.0, high=3.0)
        survivals = {"fawn": (3.0, 2.0), "doe": (6.0, 1.5), "buck": (3.0, 2.0)}
        process = filled(
            super().with_defaults(data, observed),
            fecundity=param(fecundity),
            female_share=param(nd.Beta(312.0, 312.0)),
            **{f"{name}_survival": param(nd.Beta(*shapes)) for name, shapes in survivals.items()},
        )
        if self.start is not None:
            return process
        size = defaults.size_of((y for y in observed.values() if y.shape == data.t.shape), data)
        if size is None:
            raise ModelError("Deer has no total to take its starting size from: give initial=.")
        centre = np.full(3, -np.log(3)) + per_site.for_vector(size.log_first)
        return filled(
            process, start=nd.LogNormal(centre, per_site.for_vector(size.log_first_spread))
        )
