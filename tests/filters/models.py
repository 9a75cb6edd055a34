"""Models that the tests of filters and smoothers share."""

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import ssm_jax as ssm
from ssm_jax import dist
from tests.cases import AR1, Census, Noisy, gaussian_series, series

Y = gaussian_series(8)
Y[3] = np.nan
COUNTS = np.array([0, 7, 1, np.nan, 0, 12, 3, 0.0])
GAUSSIAN, POISSON = ssm.Model(AR1(), {"y": Noisy()}), ssm.Model(AR1(), {"y": Census()})
ERRORS = np.array([[0.5, 0.3], [0.3, 0.4]])


class Lagged(ssm.Process):
    """A second-order autoregression with a driver, started from a known lag."""

    c: ssm.Scalar = 0.9

    def initial(self, u):
        return {"now": dist.Normal(1.0, 0.8), "past": 0.5}

    def step(self, x, u):
        mean = 0.2 * u["rain"] + self.c * x["now"] - 0.4 * x["past"]
        return {"now": dist.Normal(mean, 0.5), "past": x["now"]}


class Pair(ssm.Observation):
    def observe(self, x, u):
        return dist.MultivariateNormal(
            jnp.stack([x["now"], 1 + x["now"] - x["past"]]), ERRORS.copy()
        )


class Surveyed(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(2 * x["now"], u["se"])


LAGGED = ssm.Model(Lagged(), {("a", "b"): Pair(), "c": Surveyed()})


def lagged_table():
    """Streams that are missing in turn, in part and all at once."""
    rng = np.random.default_rng(0)
    table = {name: rng.normal(0.5, 0.7, 8) for name in ("a", "b", "c", "rain")}
    table["se"] = rng.uniform(0.8, 1.5, 8)
    for name, rows in {"a": [1, 4], "b": [2, 4], "c": [0, 4, 6], "se": [0, 4, 6]}.items():
        table[name][rows] = np.nan
    return table


LAGGED_DATA = series(**lagged_table())


def lagged_by_statsmodels(c=0.9):
    table = lagged_table()
    system = KalmanSmoother(k_endog=3, k_states=2, k_posdef=1)
    system.bind(np.column_stack([table[name] for name in "abc"]))
    errors = np.zeros((3, 3, 8))
    errors[:2, :2], errors[2, 2] = ERRORS[..., None], np.nan_to_num(table["se"], nan=1) ** 2
    system["design"], system["obs_intercept"] = [[1, 0], [1, -1], [2, 0]], [0, 1, 0]
    system["obs_cov"], system["transition"] = errors, [[c, -0.4], [1, 0]]
    system["state_intercept"] = np.stack([0.2 * np.roll(table["rain"], -1), np.zeros(8)])
    system["selection"], system["state_cov"] = [[1], [0]], [[0.25]]
    system.initialize_known(np.array([1.0, 0.5]), np.diag([0.64, 0.0]))
    return system.smooth()


class Gompertz(ssm.Process):
    """`AR1` for the logarithm of the state."""

    def initial(self, u):
        return dist.LogNormal(1.0, 0.8)

    def step(self, x, u):
        return dist.LogNormal(jnp.log(jnp.exp(0.3) * x**0.7), 0.5)


class Proportional(ssm.Observation):
    def observe(self, x, u):
        return dist.LogNormal(jnp.log(x), 0.6)


class Simulated(ssm.Process):
    """`AR1` with no density."""

    def initial(self, u):
        return dist.Normal(1.0, 0.8)

    def simulate(self, key, x, u):
        return dist.Normal(0.3 + 0.7 * x, 0.5).sample(key)


def written(step, observe=lambda x, u: dist.Normal(x, 0.6), initial=lambda u: dist.Normal(1, 0.8)):
    """A model of the stream `y` from plain functions."""
    process = type(
        "Written", (ssm.Process,), {"initial": staticmethod(initial), "step": staticmethod(step)}
    )
    observation = type("Seen", (ssm.Observation,), {"observe": staticmethod(observe)})
    return ssm.Model(process(), {"y": observation()})


def assert_mean(samples, expected):
    """The mean over the first axis is within 4.5 standard errors of `expected`."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), 4.5 * error + 1e-9)


def replicated(model, data, num_particles=30, count=2000, **options):
    """Many independent particle filters, as NumPy arrays."""

    def run(key):
        return ssm.particle_filter(model, data, num_particles=num_particles, key=key, **options)

    return jax.device_get(jax.vmap(run)(np.arange(count)))
