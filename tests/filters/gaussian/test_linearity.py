import jax
import jax.numpy as jnp
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters import is_linear_gaussian
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import written


def normal_about(mean):
    return written(lambda x, u: dist.Normal(mean(x, u), 0.5))


class Floored(dist.Normal):
    def log_prob(self, value):
        return jnp.maximum(super().log_prob(value), -5.0)


def lagged_gompertz(past):
    return written(
        lambda x, u: (dist.LogNormal(jnp.log(x[0]) - 0.3 * jnp.log(x[1]), 0.2), past(x[0])),
        lambda x, u: dist.LogNormal(jnp.log(0.5 * x[0]), 0.1),
        lambda u: (dist.LogNormal(1, 1), 3.0),
    )


LINEAR = {
    "estimated": ssm.Model(AR1(c=ssm.param(dist.Normal(0, 1))), {"y": Noisy()}),
    "lags and correlated errors": models.LAGGED,
    "exact": ssm.Model(AR1(), {"y": ssm.Exact()}),
    "lognormal": ssm.Model(models.Gompertz(), {"y": models.Proportional()}),
    "lognormal with a lag": lagged_gompertz(lambda n: n),
    "switched by an input": normal_about(lambda x, u: jnp.where(u["a"] > 0, x, jnp.sin(u.t) * x)),
    "branching on an input": normal_about(
        lambda x, u: jax.lax.cond(u["a"] > 0, lambda: x / 2, lambda: -x)
    ),
    "sub-steps": normal_about(lambda x, u: jax.lax.fori_loop(0, 5, lambda _, x: 0.9 * x + 1, x)),
    "matrix": written(
        lambda x, u: dist.MultivariateNormal(jnp.ones((2, 2)) @ x.at[0].set(x[1]), jnp.eye(2)),
        lambda x, u: dist.Normal(x.mean(), 1.0),
        lambda u: dist.Normal(0, 1).expand((2,)),
    ),
}
NOT_LINEAR = {
    "a far floor": normal_about(lambda x, u: jnp.maximum(x, -1e9)),
    "a far switch": normal_about(lambda x, u: jnp.where(x > 1e9, 0.0, x)),
    "a square times 0": normal_about(lambda x, u: x + 0.0 * x * x),
    "a reciprocal": normal_about(lambda x, u: 1 / x),
    "rounding": normal_about(lambda x, u: x.astype(int).astype(float)),
    "a hidden slope": normal_about(lambda x, u: jax.lax.stop_gradient(x)),
    "a square in the second sub-step": normal_about(
        lambda x, u: jax.lax.fori_loop(0, 2, lambda _, s: (x, s[0] * x), (1.0, 1.0))[1]
    ),
    "noise that grows with the state": written(lambda x, u: dist.Normal(x, 1 + 1e-9 * x)),
    "heavy tails": written(lambda x, u: dist.Laplace(x, 1.0)),
    "its own density": written(lambda x, u: dist.Normal(x, 1), lambda x, u: Floored(x, 1.0)),
    "a truncated start": written(
        lambda x, u: dist.Normal(x, 1), initial=lambda u: dist.TruncatedNormal(0, 1, low=-50.0)
    ),
    "counts": models.POISSON,
    "a simulator": ssm.Model(models.Simulated(), {"y": Noisy()}),
    "mixed scales": ssm.Model(models.Gompertz(), {"y": Noisy()}),
    "removals": lagged_gompertz(lambda n: n - 1),
}


@pytest.mark.parametrize("name", [*LINEAR, *NOT_LINEAR])
def test_linear_gaussian_models_are_told_from_those_that_only_look_it(name):
    assert is_linear_gaussian((LINEAR | NOT_LINEAR)[name]) == (name in LINEAR)


def test_the_ready_made_gompertz_is_linear_on_the_log_scale_unless_animals_are_removed():
    data = series(y=[20, 31, 25], cull=[0, 3, 0])
    for removals in (None, "cull"):
        model = ssm.Model(ssm.models.Gompertz(removals=removals), {"y": ssm.models.LogNormal()})
        assert is_linear_gaussian(model, data) == (removals is None)
