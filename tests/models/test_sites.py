import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core.problem import prepare
from ssm_jax.numerics.compile import jit
from tests import oracles
from tests.cases import AR1, Noisy, gaussian_series, series
from tests.models.helpers import assert_mean


def panel(lengths):
    tables = [
        pd.DataFrame({"site": f"s{i}", "year": 2000 + i + np.arange(n), "y": gaussian_series(n, i)})
        for i, n in enumerate(lengths)
    ]
    return ssm.Data(pd.concat(tables), time="year", site="site")


def test_sites_of_unequal_length_with_their_own_parameters():
    lengths, a = (7, 3, 5), np.array([0.1, 0.5, 0.3])
    process = AR1(a=ssm.param(dist.Normal(0, 1), sites="separate"))
    model, data = ssm.Model(process, {"y": Noisy()}), panel(lengths)

    def run(key):
        result = ssm.particle_filter(model, data, params={"a": a}, num_particles=500, key=key)
        return result.log_likelihood_increments.sum(1), result.log_likelihood, result.mean[:, -1]

    by_site, total, last = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 100))
    exact = [oracles.gaussian(gaussian_series(n, i), a=a[i]) for i, n in enumerate(lengths)]
    assert_mean(np.exp(by_site - np.array([each[0] for each in exact])), 1.0)
    np.testing.assert_allclose(total, by_site.sum(1))
    # A short site holds its last state.
    assert_mean(last, [each[1][-1] for each in exact])


def test_a_pooled_parameter_is_normal_about_its_typical_value_on_the_link_scale():
    process = AR1(c=ssm.param(dist.Beta(2, 3), sites="pooled", spread=dist.HalfNormal(0.5)))
    space = ssm.Model(process, {"y": Noisy()}).with_defaults(panel((3, 3, 3))).space
    assert space.shapes == {"c_spread": (), "c_typical": (), "c": (3,)}
    c = np.array([0.2, 0.5, 0.6])
    params = {"c_typical": np.float64(0.4), "c_spread": np.float64(0.3), "c": c}
    sites = stats.norm(special.logit(0.4), 0.3).logpdf(special.logit(c)) - np.log(c * (1 - c))
    expected = sites.sum() + stats.beta(2, 3).logpdf(0.4) + stats.halfnorm(0, 0.5).logpdf(0.3)

    @jit
    def both(space, params):
        return space.log_prior(params), space.constrain(space.unconstrain(params))[0]["c"]

    density, back = both(space, params)
    assert density == pytest.approx(expected)
    np.testing.assert_allclose(back, c)


def test_the_program_does_not_grow_with_the_number_of_sites():
    process = models.Gompertz(b=ssm.param(dist.Normal(0, 1), sites="pooled"))
    model = ssm.Model(process, {"y": models.Normal()})

    def size(num_sites):
        data = panel([4 + i % 3 for i in range(num_sites)])
        bound = model.with_defaults(data)
        assert bound.space.shapes["a"] == (num_sites,)

        def run(position):
            params = bound.space.constrain(position)[0]
            return ssm.particle_filter(bound, data, params=params, key=0).log_likelihood

        return jax.jit(run).lower(np.zeros(bound.space.size)).as_text().count("\n")

    assert size(60) <= size(3)


def test_parameters_by_site_need_sites():
    model = ssm.Model(AR1(a=ssm.param(dist.Normal(0, 1), sites="pooled")), {"y": Noisy()})
    with pytest.raises(ssm.ModelError, match="Pass site="):
        prepare(model, series(y=[1, 2]))


class Neural(ssm.Process):
    net: eqx.nn.MLP

    def initial(self, u):
        return 0.5

    def step(self, x, u):
        return dist.Normal(self.net(jnp.stack([x, u["rain"]])), 0.3)


def test_a_network_is_a_field_like_any_other():
    net = eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))
    model = ssm.Model(Neural(ssm.param(dist.Normal(0, 1), like=net)), {"x": ssm.Exact()})
    shapes = model.space.shapes
    assert shapes["net_layers_0_weight"] == (3, 2)
    assert model.space.size == 13
    rng = np.random.default_rng(0)
    params = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    x, rain = np.array([0.5, 0.1, -0.4, 0.9]), rng.normal(size=4)
    got = ssm.particle_filter(model, series(x=x, rain=rain), params=params, num_particles=2, key=0)
    w0, b0, w1, b1 = (params[f"net_layers_{i}_{n}"] for i in (0, 1) for n in ("weight", "bias"))
    predicted = np.tanh(np.c_[x[:-1], rain[1:]] @ w0.T + b0) @ w1[0] + b1
    assert got.log_likelihood == pytest.approx(stats.norm(predicted, 0.3).logpdf(x[1:]).sum())
