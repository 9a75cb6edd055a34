"""`ssm.posterior` against quadrature and closed forms, alone and under JAX's transforms."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import cases, oracles
from tests.fitting import test_finite_states as finite
from tests.fitting.independent import test_series as independent
from tests.fitting.methods.test_exact_posteriors import SERIES, exact, model_of
from tests.scale import launch

COUNTS, DRAWS = np.array(SERIES["counts"]), 4096
MODEL, DATA = model_of("counts"), cases.series(y=COUNTS)


def member(found, number):
    return jax.tree.map(lambda leaf: leaf[number], found)


def assert_mean(found, values, expected):
    """Within 4 standard errors of a self-normalised estimate, by the delta method."""
    weights, values = np.exp(found.log_weights), np.asarray(values, float)
    mean = weights @ values
    assert abs(mean - expected) <= 4 * np.linalg.norm(weights * (values - mean)) + 1e-9


def assert_right(found, moments, log_evidence):
    """`moments` has the mean and sd of each parameter, and then those of the final state."""
    found = jax.device_get(found)
    weights = np.exp(found.log_weights)
    assert found.is_reliable and weights.shape == (DRAWS,)
    assert weights.sum() == pytest.approx(1, rel=1e-4)
    assert DRAWS / 5 <= found.ess == pytest.approx(1 / np.sum(weights**2), rel=1e-4)
    drawn = [*(found.params[name] for name in sorted(found.params)), found.final_state]
    for values, (mean, sd) in zip(drawn, moments, strict=True):
        assert_mean(found, values, mean)
        assert_mean(found, (values - mean) ** 2, sd**2)
    assert abs(found.log_evidence - log_evidence) < 4 * found.log_evidence_se < 0.15


def ends(table, log_evidence):
    """A table of `oracles.posterior`, without the states before the last."""
    return [*table.filter(["a", "sigma"], axis=0).values, table.values[-1]], log_evidence


def by_quadrature(y):
    def log_prior(a, sigma):
        return stats.norm.logpdf(a, 0.3, 0.5) + stats.gamma.logpdf(sigma, 4, scale=1 / 8)

    grids = {"a": np.linspace(-2.2, 2.8, 31), "sigma": np.linspace(0.04, 2.44, 31)}
    return ends(*oracles.posterior(oracles.poisson, y, grids, log_prior))


def test_skewed_counts_have_quadratures_posterior_and_evidence():
    assert_right(ssm.posterior(MODEL, DATA, key=0), *ends(*exact("counts")))


@pytest.mark.validate
@pytest.mark.parametrize("size", [1, 4])
def test_with_more_effort_in_single_precision(size, float32):
    assert_right(ssm.posterior(MODEL, DATA, num_particles=size, key=0), *ends(*exact("counts")))


@pytest.mark.slow
def test_under_jit_and_vmap_over_keys():
    keys = jax.random.split(jax.random.key(0), 3)
    found = jax.jit(jax.vmap(lambda key: ssm.posterior(MODEL, DATA, key=key)))(keys)
    assert len(set(found.log_evidence.tolist())) == 3
    for number in range(3):
        assert_right(member(found, number), *ends(*exact("counts")))


@pytest.mark.slow
def test_under_jit_and_vmap_over_fixed_numbers_and_priors():
    y = SERIES["gaussian"]

    def one(c, tau, centre, spread):
        process = cases.AR1(a=ssm.param(dist.Normal(centre, spread)), c=c)
        return ssm.posterior(ssm.Model(process, {"y": cases.Noisy(tau)}), cases.series(y=y), key=0)

    settings = np.array([[0.7, 0.6, 0.3, 0.5], [-0.4, 0.6, 0.3, 0.5], [0.7, 1.5, -1.0, 0.2]])
    found = jax.jit(jax.vmap(one))(*settings.T)
    for number, (c, tau, centre, spread) in enumerate(settings):
        expected = oracles.posterior(
            lambda y, a, c=c, tau=tau: oracles.gaussian(y, a, c, tau=tau),
            y,
            {"a": centre + spread * np.linspace(-9, 9, 181)},
            lambda a, prior=(centre, spread): stats.norm.logpdf(a, *prior),
        )
        assert_right(member(found, number), *ends(*expected))


@pytest.mark.slow
def test_under_jit_and_vmap_over_tables_with_no_callback_and_one_impossible():
    def one(y):
        return ssm.posterior(MODEL, ssm.Data.from_arrays({"y": y}), key=0)

    other = np.array([9, np.nan, 6, 11, 14, 3, 8, np.nan])
    tables = np.array([COUNTS, other, np.where(COUNTS == 5, -1, COUNTS)])
    traced = jax.jit(jax.vmap(one)).trace(tables)
    assert "while" in (text := str(traced.jaxpr)) and "callback" not in text
    found = traced.lower().compile()(tables)
    assert_right(member(found, 0), *ends(*exact("counts")))
    assert_right(member(found, 1), *by_quadrature(other))
    assert not found.is_reliable[2] and found.ess[2] == 0 and found.log_evidence[2] == -np.inf


@pytest.mark.slow
def test_separate_sites_each_have_their_own_weights_and_evidence():
    found = ssm.posterior(
        independent.model_of(cases.Census()), independent.panel(independent.COUNTS), key=0
    )
    for site, y in enumerate(independent.COUNTS.values()):
        assert_right(jax.tree.map(lambda x, site=site: x[..., site], found), *by_quadrature(y))


@pytest.mark.slow
def test_a_finite_state_at_sites_that_share_their_parameters():
    found = jax.device_get(ssm.posterior(finite.model_of(), finite.table(finite.Y), key=0))
    stay, rate = np.meshgrid((np.arange(200) + 0.5) / 200, (np.arange(300) + 0.5) / 50)
    logs, last = finite.exact(stay, rate)
    logs += stats.beta.logpdf(stay, 3, 2) + stats.gamma.logpdf(rate, 2, scale=0.5)
    weights, evidence = special.softmax(logs), special.logsumexp(logs) - np.log(200 * 50)
    assert found.is_reliable
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_se < 0.15
    assert_mean(found, found.params["stay"], np.sum(weights * stay))
    assert_mean(found, found.params["rate"], np.sum(weights * rate))
    for drawn, chance in zip(found.final_state.T, np.tensordot(weights, last), strict=True):
        assert_mean(found, drawn, chance)


class Steady(cases.AR1):
    def step(self, x, u):
        return self.a + self.c * x


@pytest.mark.slow
def test_a_process_without_noise_from_an_uncertain_start():
    y, model = SERIES["gaussian"], ssm.Model(Steady(ssm.param(dist.Normal())), {"y": cases.Noisy()})
    expected = oracles.posterior(
        lambda y, a: oracles.gaussian(y, a, sigma=0.0),
        y,
        {"a": np.linspace(-6, 6, 401)},
        lambda a: stats.norm.logpdf(a),
    )
    assert_right(ssm.posterior(model, cases.series(y=y), key=0), *ends(*expected))


def test_it_says_what_it_cannot_serve():
    with pytest.raises(ssm.ModelError, match=r"no parameter to estimate\. Use ssm\.fit"):
        ssm.posterior(ssm.Model(cases.AR1(), {"y": cases.Census()}), DATA, key=0)
    for name in ("draws", "num_particles"):
        with pytest.raises(ValueError, match=name):
            ssm.posterior(MODEL, DATA, key=0, **{name: 0})


@pytest.mark.parametrize("driver", [ssm.fit, ssm.mle])
def test_a_driver_under_a_transform_says_what_to_call(driver):
    def of_prior(centre):
        process = cases.AR1(a=ssm.param(dist.Normal(centre, 1.0)))
        return driver(ssm.Model(process, {"y": cases.Census()}), DATA, key=0)

    def of_table(y):
        return driver(MODEL, ssm.Data.from_arrays({"y": y}), key=0)

    for call in [
        jax.jit(lambda: driver(MODEL, DATA, key=0)),
        lambda: jax.vmap(lambda key: driver(MODEL, DATA, key=key))(np.arange(2)),
        lambda: jax.vmap(of_prior)(np.zeros(2)),
        lambda: jax.vmap(of_table)(np.ones((2, 8))),
    ]:
        with pytest.raises(TypeError, match=rf"ssm\.{driver.__name__} .*jax\.jit.*ssm\.posterior"):
            call()


def on_each_device(devices):
    """Each device fits a table of its own, and they add up their evidence."""

    def one(y, key):
        found = ssm.posterior(MODEL, ssm.Data.from_arrays({"y": y[0]}), key=key[0])
        return found.log_evidence[None], jax.lax.psum(found.log_evidence, "i")

    mesh, spec = jax.sharding.Mesh(np.array(jax.devices()), ("i",)), jax.sharding.PartitionSpec
    fitted = jax.shard_map(one, mesh=mesh, in_specs=spec("i"), out_specs=(spec("i"), spec()))
    tables = np.stack([COUNTS, COUNTS[::-1]] * 2).astype(float)
    each, total = jax.jit(fitted)(tables, jax.random.split(jax.random.key(0), 4))
    return {"each": np.asarray(each), "total": np.asarray(total)}


@pytest.mark.slow
def test_under_shard_map(tmp_path):
    found = launch.run(f"{__name__}:on_each_device", "four devices", tmp_path)
    expected = [by_quadrature(y)[1] for y in (COUNTS, COUNTS[::-1])] * 2
    # A reliable run's effective size is at least a fifth of its draws.
    np.testing.assert_allclose(found["each"], expected, atol=4 * np.sqrt(4 / DRAWS))
    assert found["total"] == pytest.approx(found["each"].sum())
