import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core import dynamics, laws
from ssm_jax.core.problem import prepare
from ssm_jax.numerics import random
from tests import cases


def scale():
    return ssm.param(dist.HalfNormal(1))


def test_names_take_a_prefix_only_on_a_clash():
    streams = {"air": cases.Noisy(scale()), "ground": cases.Noisy(scale())}
    model = ssm.Model(cases.AR1(sigma=scale()), streams)
    assert model.space.names == ("sigma", "air_tau", "ground_tau")


class Walk(ssm.Process):
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal()

    def step(self, x, u):
        return dist.Normal(x, self.sigma)


@pytest.mark.parametrize("count", range(4, 7))
def test_a_constructor_may_leave_any_number_of_fields_at_their_defaults(count):
    def construct(self):
        self.sigma = scale()

    spare = dict.fromkeys(f"spare_{number}" for number in range(count))
    kind = type("Kind", (Walk,), spare | {"__annotations__": spare, "__init__": construct})
    problem = prepare(ssm.Model(kind(), {"y": cases.Noisy()}), cases.series(y=[0.1, 0.4]))
    assert problem.model.space.names == ("sigma",)


def test_one_param_in_two_fields_is_tied():
    shared = scale()
    model = ssm.Model(cases.AR1(sigma=shared), {"y": cases.Noisy(shared)})
    assert model.space.names == ("sigma",)
    assert model.with_params({"sigma": 0.25}).observations["y"].tau == 0.25


def test_new_values_and_data_compile_nothing():
    traces = []

    class Counted(cases.AR1):
        def initial(self, u):
            traces.append(1)
            return super().initial(u)

    def run(a, first_year):
        data = ssm.Data({"year": first_year + np.arange(3), "y": a}, time="year")
        model = ssm.Model(Counted(a=a, sigma=scale()), {"y": cases.Noisy()})
        return ssm.simulate(model, data, key=0).states[1]

    first, count = run(1, 2000), len(traces)
    assert run(2.5, 1900) - first == pytest.approx(1.5)
    assert len(traces) == count + 1, "once, to see that it is still the same model"


def test_positions_carry_the_jacobian_through_a_hierarchy():
    mu, tau = ssm.param(dist.Normal(1, 2), name="mu"), ssm.param(dist.Gamma(3.0, 2.0), name="tau0")
    a = ssm.param(dist.LogNormal, given={"loc": mu, "scale": tau})
    space = ssm.Model(cases.AR1(a=a, c=ssm.param(dist.Beta(2.0, 5.0))), {}).space

    @jax.jit
    def look(position):
        params, log_prior = space.constrain(position)
        slopes = jax.jacfwd(lambda p: jnp.stack(list(space.constrain(p)[0].values())))(position)
        return params, log_prior, slopes, space.unconstrain(params)

    position = np.array([0.3, -0.4, 0.8, -1.1])
    p, log_prior, slopes, back = look(position)
    expected = (
        stats.norm.logpdf(p["mu"], 1, 2)
        + stats.gamma.logpdf(p["tau0"], 3, scale=0.5)
        + stats.lognorm.logpdf(p["a"], p["tau0"], scale=np.exp(p["mu"]))
        + stats.beta.logpdf(p["c"], 2, 5)
    )
    assert log_prior == pytest.approx(expected + np.linalg.slogdet(slopes)[1])
    np.testing.assert_allclose(back, position)


def test_a_pole_of_the_prior_is_never_plus_infinity():
    space = ssm.Model(cases.AR1(sigma=ssm.param(dist.Gamma(0.001, 0.001))), {}).space
    # The value underflows to 0. XLA may cancel the log of that exp, and so get the true density.
    exact = stats.loggamma.logpdf(-800, 0.001, loc=np.log(1000))
    assert float(jax.jit(space.constrain)(np.array([-800.0]))[1]) in (-np.inf, pytest.approx(exact))


def test_missing_terms_add_zero_and_keep_gradients_finite():
    y = np.array([np.nan, np.nan, 3, np.nan])
    rows = prepare(ssm.Model(cases.AR1(), {"y": cases.Noisy()}), cases.series(y=y)).rows

    def total(tau, x):
        model = ssm.Model(cases.AR1(), {"y": cases.Noisy(tau)})
        return jax.vmap(lambda x, u: dynamics.observation_log_density(model, x, u))(x, rows).sum()

    value, (by_tau, by_x) = jax.jit(jax.value_and_grad(total, (0, 1)))(2.0, np.ones(4))
    assert value == pytest.approx(stats.norm.logpdf(3, 1, 2))
    assert by_tau == pytest.approx(0) and by_x.tolist() == [0, 0, 0.5, 0]


def test_one_nan_in_a_correlated_pair_leaves_the_exact_marginal():
    def log_density(loc):
        pair = dist.MultivariateNormal(loc, jnp.array([[1.0, 1.2], [1.2, 4.0]]))
        return laws.observed_log_density(pair, jnp.array([jnp.nan, 3.0]))

    value, slope = jax.jit(jax.value_and_grad(log_density))(np.array([0.5, 1.0]))
    assert value == pytest.approx(stats.norm.logpdf(3, 1, 2))
    np.testing.assert_allclose(slope, [0, 0.5])


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda self, x, u: dist.Normal(jnp.ones(2), 1), r"keep the shape.*\(\).*\(2,\)"),
        (lambda self, x, u: dist.Normal(x if x > 0 else 0, 1), r"Broken.step.*jnp.where"),
        (lambda self, x, u: dist.Normal(math.exp(x), 1), r"Broken.step.*jax.numpy"),
        (lambda self, x, u: dist.Normal(x, -self.sigma), "invalid scale -0.5"),
        (lambda self, x, u: dist.Normal(x + u["yy"], 1), "Did you mean 'y'"),
        (ssm.Process.step, "must define step"),
    ],
)
def test_broken_models_get_one_clear_message(step, message):
    process = type("Broken", (cases.AR1,), {"step": step})()
    with pytest.raises((ssm.ModelError, ssm.DataError), match=message):
        prepare(ssm.Model(process, {"y": cases.Noisy()}), cases.series(y=[1, 2]))


def test_the_generator_is_jaxs_own():
    key = jax.random.key(3)
    np.testing.assert_array_equal(random.bits(key, (9,)), jax.random.bits(key, (9,), jnp.uint32))
    assert random.keys_at(key, 5) == jax.random.fold_in(key, 5)


def test_normal_draws_are_normal(precision):
    z = np.asarray(jax.jit(lambda key: random.normal(key, (1_000_000,)))(jax.random.key(0)), float)
    assert stats.kstest(z, "norm").pvalue > 1e-3
    tail = 2 * stats.norm.sf(3.5) * len(z)
    assert abs((abs(z) > 3.5).sum() - tail) < 4 * np.sqrt(tail)
    assert abs(np.corrcoef(z[1:], z[:-1])[0, 1]) < 4e-3


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import ssm_jax;"
        "ssm_jax.plot.forecast;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'arviz', 'diffrax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
