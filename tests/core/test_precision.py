"""A table that float32 would spoil gets the answer of one that has been shifted to near 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.numerics.compile import jit
from tests import cases

pytestmark = pytest.mark.usefixtures("float32")
ROWS = np.arange(12)
CHANGES = cases.gaussian_series(len(ROWS))


class Walk(ssm.Process):
    start: ssm.Scalar
    drift: ssm.Scalar = 0.0

    def initial(self, u):
        return dist.Normal(self.start, 2.0)

    def step(self, x, u):
        return dist.Normal(x + self.drift, 0.5)


def exact(values, more=0.0):
    covariance = 4 + 0.25 * np.minimum.outer(ROWS, ROWS) + 0.36 * np.eye(len(ROWS)) + more
    return stats.multivariate_normal(cov=covariance).logpdf(values)


def walk(*fields):
    return ssm.Model(Walk(*fields), {"y": cases.Noisy()})


@given(st.floats(0, 11), st.sampled_from([-1, 1]), st.sampled_from([0.0, 1e3, 1e6]))
def test_any_level_and_trend_give_the_likelihood_of_their_changes(digits, sign, drift):
    level = sign * 10**digits
    found = ssm.kalman_filter(walk(level, drift), cases.series(y=level + drift * ROWS + CHANGES))
    # Float32 serves while a value's rounding is under 2^-9 of a change.
    assert abs(float(found.log_likelihood) - exact(CHANGES)) < 0.02
    assert jnp.result_type(float) == np.float32


@given(st.floats(0, 12))
def test_any_origin_of_time_keeps_a_cycle(digits):
    t = round(10**digits) + 5 * ROWS
    y = CHANGES + np.sin(2 * np.pi * (t % 40) / 40)
    found = ssm.kalman_filter(CYCLING, ssm.Data({"t": t, "y": y}, "t", step=5))
    assert abs(float(found.log_likelihood) - exact(CHANGES)) < 0.05


class Cycling(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x + jnp.sin(2 * jnp.pi * u.t / 40), 0.6)


CYCLING = ssm.Model(Walk(0.0), {"y": Cycling()})


def test_what_the_model_does_not_read_costs_no_precision():
    table = {"t": 1_700_000_000 + ROWS, "y": CHANGES, "serial": 10**9 + ROWS}
    found = jax.jit(lambda data: ssm.kalman_filter(walk(0.0), data))(ssm.Data(table, "t"))
    assert found.log_likelihood.dtype == np.float32
    assert found.log_likelihood == pytest.approx(exact(CHANGES), abs=1e-3)


def test_the_callers_own_program_is_refused_by_name():
    data = cases.series(y=1e8 + CHANGES)
    for call in (
        lambda: jax.jit(lambda data: ssm.kalman_filter(walk(1e8), data))(data),
        lambda: jax.grad(lambda d: ssm.kalman_filter(walk(1e8, d), data).log_likelihood)(0.0),
        lambda: ssm.log_density(walk(1e8), data),
    ):
        with pytest.raises(ssm.DataError, match=r"float32 cannot hold column 'y'.*jax_enable_x64"):
            call()


@pytest.mark.slow
def test_a_fit_and_all_that_follows_from_it(tmp_path):
    model, quiet = walk(1e9, ssm.param(dist.Normal())), {"progress": False, "key": 0}
    fit = ssm.fit(model, cases.series(y=1e9 + CHANGES), **quiet)
    expected = exact(CHANGES, np.outer(ROWS, ROWS))
    assert abs(fit.log_evidence - expected) < 4 * fit.log_evidence_se < 0.1
    fit.save(tmp_path / "fit.nc")
    fit = ssm.load(tmp_path / "fit.nc", model)
    drift, last = fit.params["drift"], fit.final_state
    future = ssm.forecast(fit, horizon=1, **quiet)
    ahead = future.summary().iloc[0]
    assert ahead["mean"] == pytest.approx((last + drift).mean(), abs=4 * 0.5 / 100)
    assert ahead["sd"] == pytest.approx(np.hypot((last + drift).std(), 0.5), rel=0.03)
    assert ssm.partition(fit, horizon=1, **quiet).terms["process"].iloc[0] == pytest.approx(
        0.25, rel=0.05
    )
    assert fit.state_summary()["sd"].between(0.3, 0.6).all()
    assert fit.to_arviz().log_likelihood["y"].min() > -20
    ssm.plot.forecast(future, fit)


def test_a_sum_of_products_beside_a_broadcast_is_right():
    """XLA's library fusion gets this wrong in JAX 0.10."""
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=shape).astype(np.float32) for shape in ((40, 5, 5), (2000, 4)))
    found = jit(jax.vmap(lambda a, b: a[..., 0] + jnp.sum(a[..., 1:] * b, -1), (None, 0)))(a, b)
    np.testing.assert_allclose(
        found, a[..., 0] + (a[..., 1:] * b[:, None, None]).sum(-1), atol=1e-4
    )


@pytest.mark.parametrize("is_double", [False, True])
def test_an_array_that_a_trace_holds_in_the_other_precision(is_double):
    array = np.full(3, 0.1)
    with jax.enable_x64(not is_double):
        held = jax.make_jaxpr(lambda x: x * array)(1.0)
    with jax.enable_x64(is_double):
        total = jit(jnp.sum)(array)
    assert total.dtype != held.out_avals[0].dtype
    np.testing.assert_allclose(total, 0.3, rtol=1e-14 if is_double else 1e-6)
