import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.forecasting import chunks
from tests import cases
from tests.forecasting import linear
from tests.forecasting.linear import EFFECT, RAIN, SIGMA, C, X

SOURCES = ("initial", "parameter", "driver", "process")


def run(**options):
    return ssm.partition(linear.fit(), horizon=2, inputs={"rain": linear.rain(2)}, key=0, **options)


@pytest.fixture(scope="module")
def parts():
    return run()


def exact_variance(on):
    """Of x2 = c^2 x + (1 + c) e rain + c s z1 + s z2."""
    c = [stats.norm(*C).moment(k) if "parameter" in on else C[0] ** k for k in range(5)]
    x2 = X[0] ** 2 + X[1] ** 2 * ("initial" in on)
    rain2 = RAIN[0] ** 2 + RAIN[1] ** 2 * ("driver" in on)
    noise = (SIGMA[0] ** 2 + SIGMA[1] ** 2) * ("process" in on)
    square = c[4] * x2 + (1 + 2 * c[1] + c[2]) * EFFECT**2 * rain2 + (1 + c[2]) * noise
    square += 2 * (c[2] + c[3]) * X[0] * EFFECT * RAIN[0]
    return square - (c[2] * X[0] + (1 + c[1]) * EFFECT * RAIN[0]) ** 2


def test_terms_match_the_closed_form(parts):
    exact = {}
    for size in range(1, 5):
        for on in itertools.combinations(SOURCES, size):
            lower = sum(value for name, value in exact.items() if set(name.split(":")) < set(on))
            exact[":".join(on)] = exact_variance(on) - lower
    assert list(parts.terms.columns) == list(exact)
    for name, value in exact.items():
        assert abs(parts.terms.loc[2003, name] - value) <= 4 * parts.mcse.loc[2003, name] + 1e-12
    # The errors are small enough that the interaction is told from zero.
    assert exact["initial:parameter"] > 5 * parts.mcse.loc[2003, "initial:parameter"]


def test_monte_carlo_errors_have_the_right_size(parts):
    # A normal sample's variance has the error var * sqrt(2 / n); 40 batches know it to 11%.
    expected = C[0] ** 2 * X[1] ** 2 * np.sqrt(2 / 40_000)
    assert parts.mcse.loc[2002, "initial"] == pytest.approx(expected, rel=0.45)


def test_terms_and_shares_add_up(parts):
    np.testing.assert_allclose(parts.terms.sum(axis=1), parts.total)
    np.testing.assert_allclose(parts.shares.sum(axis=1), 1)
    assert (parts.terms < 0).any().any(), "sampling error must not be clipped"
    assert list(parts.to_frame().columns) == ["year", "term", "variance", "share", "mcse"]


def test_shapley_shares_average_over_orders(parts):
    gains = dict.fromkeys(SOURCES, 0.0)
    for order in itertools.permutations(SOURCES):
        for k, source in enumerate(order):
            gains[source] += (exact_variance(order[: k + 1]) - exact_variance(order[:k])) / 24
    expected = np.array(list(gains.values())) / exact_variance(SOURCES)
    error = parts.share_mcse.loc[2003].max()
    np.testing.assert_allclose(parts.shapley.loc[2003], expected, atol=4 * error)


def test_total_is_the_variance_of_the_forecast(parts):
    future = ssm.forecast(linear.fit(), horizon=2, inputs={"rain": linear.rain(2)}, key=0)
    np.testing.assert_allclose(parts.total, future.summary()["sd"] ** 2, rtol=1e-10)


def test_chunks_do_not_change_the_answer(parts, monkeypatch):
    monkeypatch.setattr(chunks, "_CACHED", 2**14)
    np.testing.assert_allclose(run().terms, parts.terms, atol=1e-12)


class Growth(ssm.Process):
    rates: ssm.Scalar

    def initial(self, u):
        return dist.LogNormal(0.0, 1.0)

    def step(self, x, u):
        return dist.LogNormal(jnp.log(x) + self.rates[0], self.rates[1])


def test_noise_scale_inside_a_vector_and_the_median():
    rng = np.random.default_rng(0)
    rates = np.c_[np.full(4000, 0.1), rng.uniform(0.05, 0.4, 4000)]
    model = ssm.Model(Growth(ssm.param(dist.HalfNormal(np.ones(2)))), {"y": cases.Noisy()})
    state = rng.lognormal(0, 0.5, 4000)
    fit = ssm.Fit.from_draws(model, cases.series(y=[1]), params={"rates": rates}, final_state=state)
    spread = np.exp(2 * rates[:, 1] ** 2).mean() - np.exp(rates[:, 1] ** 2 / 2).mean() ** 2
    for centre in ("mean", "median"):
        parts = ssm.partition(fit, horizon=1, centre=centre, key=0)
        expected = (getattr(np, centre)(state) * np.exp(0.1)) ** 2 * spread
        assert abs(parts.terms.loc[2, "process"] - expected) < 4 * parts.mcse.loc[2, "process"]
        assert (parts.terms.filter(regex="parameter|driver").abs() < 1e-12).all().all()


def test_a_simulator_needs_a_skeleton():
    class Opaque(ssm.Process):
        def initial(self, u):
            return 1.0

        def simulate(self, key, x, u):
            return x + dist.Normal().sample(key)

    class Known(Opaque):
        def skeleton(self, x, u):
            return x

    def split(process):
        model = ssm.Model(process, {"y": cases.Noisy()})
        fit = ssm.Fit.from_draws(model, cases.series(y=[1]), final_state=np.ones(10))
        return ssm.partition(fit, horizon=2, draws=4000, key=0)

    with pytest.raises(ssm.ModelError, match=r"Opaque.*skeleton"):
        split(Opaque())
    parts = split(Known())
    assert (abs(parts.terms["process"] - [1, 2]) < 4 * parts.mcse["process"]).all()
