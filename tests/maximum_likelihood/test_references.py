"""Published maxima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood.mle import begin
from ssm_jax.maximum_likelihood.surface import Surface
from tests import niamey
from tests.cases import LogRicker, Noisy, ar1_path, series
from tests.maximum_likelihood.models import Sum, mle_despite_doubts, positive, real
from tests.outside import shared_table

pytestmark = pytest.mark.validate


class Stationary(ssm.Process):
    a: ssm.Scalar
    c: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(self.a / (1 - self.c), self.sigma / jnp.sqrt(1 - self.c**2))

    def step(self, x, u):
        return dist.Normal(self.a + self.c * x, self.sigma)


class TutorialGompertz(ssm.Process):
    a: ssm.Scalar
    atanh_b: ssm.Scalar
    log_sigma: ssm.Scalar

    def initial(self, u):
        b = jnp.tanh(self.atanh_b)
        return dist.Normal(self.a / (1 - b), jnp.exp(self.log_sigma) / jnp.sqrt(1 - b**2))

    def step(self, x, u):
        return dist.Normal(self.a + (1 + jnp.tanh(self.atanh_b)) * x, jnp.exp(self.log_sigma))


class Level(ssm.Process):
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(1000.0, 1e5)

    def step(self, x, u):
        return dist.Normal(x, self.sigma)


def eight_clones(process, column):
    x = ssm.datasets.tutorial_series()[column].to_numpy(float, copy=True)
    x[4] = np.nan
    model, method = ssm.Model(process, {"x": ssm.Exact()}), ssm.Cloning((1, 2, 4, 8), draws=1000)
    data, starts = series(x=x, start=np.full(len(x), x[0])), {"a": np.linspace(1, 2, 8)}
    return ssm.mle(model, data, method, starts=starts, draws=4000, key=0)


def assert_prints(result, estimates, errors):
    """Within 0.15 of the cloned posterior's sd, which is se / sqrt(8), and half a printed digit."""
    table = result.summary()
    assert np.all(np.abs(table["estimate"] - estimates) < 0.15 * table["se"] / np.sqrt(8) + 5e-4)
    np.testing.assert_allclose(table["se"], errors, rtol=0.1)


def test_the_tutorials_cloned_ricker():
    found = eight_clones(LogRicker(real(10), real(10**0.5), real(1)), "ricker_exact_log")
    assert_prints(found, [1.970, -0.0994, -1.805], [0.095, 0.0048, 0.136])
    following = ssm.forecast(found, horizon=1, draws=8000, key=1).summary().iloc[0]
    np.testing.assert_allclose(following[["mean", "sd"]], [2.387, 0.179], atol=0.012)
    assert found.state_summary()["q50"].iloc[4] == pytest.approx(3.165, abs=0.015)
    last = found.cloning.query("clones == 8 and statistic == 'variance'")
    np.testing.assert_allclose(last["value"], last["expected"], rtol=0.3)


def test_the_tutorials_cloned_gompertz():
    found = eight_clones(TutorialGompertz(real(10), real(1), real(10)), "gompertz_exact_log")
    assert_prints(found, [1.200, -0.292, -1.623], [0.154, 0.043, 0.133])


def test_cloning_finds_that_only_the_sum_is_estimable():
    model = ssm.Model(Sum(real(), real(), positive()), {"x": ssm.Exact()})
    found = mle_despite_doubts(model, series(x=ar1_path(40)), "cloning", starts={}, key=0)
    assert list(found.summary()["note"]) == ["not estimable", "not estimable", ""]
    assert len(found.doubts) == 1 and "near the estimate a + b is" in found.doubts[0]
    assert found.cloning.query("statistic == 'largest_eigenvalue'")["value"].min() > 0.7


@pytest.mark.parametrize("method", ["gradient", "cloning", "if2"])
def test_the_redstarts_global_maximum(method):
    process = Stationary(real(), ssm.param(dist.Uniform(-1, 1)), positive())
    model = ssm.Model(process, {"y": Noisy(positive())})
    data = series(y=np.log(shared_table("data/redstart.csv")["count"]))
    found = mle_despite_doubts(model, data, method, key=0)
    assert -28.4959 - 0.1 < found.log_likelihood < -28.4958
    assert not found.summary()["note"].any()
    if method == "if2":
        assert found.settings["search_log_likelihood"] > -28.4959 - 0.1
    if method == "gradient":
        estimate = found.summary()["estimate"] ** np.array([1, 1, 2, 2])
        np.testing.assert_allclose(estimate, [0.3929, 0.7934, 0.09726, 0.2315], rtol=1e-3)


def test_the_niles_variances():
    model = ssm.Model(Level(positive(100)), {"flow": Noisy(positive(100))})
    found = ssm.mle(model, series(flow=ssm.datasets.nile()["flow"]), key=0)
    np.testing.assert_allclose(found.summary()["estimate"] ** 2, [1469.1, 15099], rtol=1e-3)


def test_if2_recovers_measles_in_niamey(float32):
    published = {"beta": 370.63, "noise": 0.08867, "imports": 23.277, "dispersion": 0.052605}
    fields = {name: positive(value) for name, value in published.items()}
    model = niamey.model(reporting=ssm.param(dist.Uniform(0, 1)), **fields)
    rng = np.random.default_rng(0)
    starts = {
        name: value * np.exp(rng.choice([-0.3, 0.3], 2))
        for name, value in (published | {"reporting": 0.26224}).items()
    }
    # The search alone: standard errors would take several times as long.
    problem, key = prepare(model, niamey.data()), jax.random.key(0)
    task, first = begin(problem, Surface.of(problem, 1000), starts, key)
    search = ssm.IF2().maximise(task, first, key, FitContext())
    before = task.surface.log_likelihoods(first, key)
    # The end is chosen as `mle` chooses it, and measured afresh to about 0.2.
    surface = Surface.of(problem, 20_000)
    best = max(
        search.ends, key=lambda end: surface.log_mean_likelihood(end, 5, jax.random.key(2)).value
    )
    after = surface.log_mean_likelihood(best, 10, jax.random.key(1))
    print(before, search.trace.log_likelihoods[:, ::10].round(), after)
    assert before.max() < -1420 and after.value > -1410
