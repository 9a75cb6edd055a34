"""The block particle filter's error and speed, as the sites grow in number."""

import numpy as np
from scipy import stats

from benchmarks import Case, Outcome, Run, Side, Workload

_ROWS, _PARTICLES, _BLOCK, _SETS = 20, 2000, 2, 4
_ERROR = "error for each observation"


def _mixing(sites: int) -> np.ndarray:
    apart = abs(np.arange(sites) - np.arange(sites)[:, None])
    return 0.4 ** np.minimum(apart, sites - apart)


def _simulated(sites: int, seed: int) -> list[tuple[np.ndarray, float]]:
    """Tables `(sites, rows)`, each with its exact log-likelihood."""
    rng, mixing, n = np.random.RandomState(seed), _mixing(sites), np.arange(1, _ROWS + 1)
    scales, axes = np.linalg.eigh(mixing)
    laws = [
        stats.multivariate_normal(cov=s**2 * np.minimum.outer(n, n) + np.eye(_ROWS)) for s in scales
    ]
    tables = rng.normal((mixing @ rng.normal(size=(_SETS, sites, _ROWS))).cumsum(-1), 1)
    return [
        (y, sum(law.logpdf(z) for law, z in zip(laws, axes.T @ y, strict=True))) for y in tables
    ]


def _outcome(sites: int, errors: list[float]) -> Outcome:
    return Outcome(_SETS * sites * _ROWS * _PARTICLES, {_ERROR: np.array(errors) / (sites * _ROWS)})


def with_ssm_jax(sites: int) -> Run:
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Brownian(ssm.Process):
        mixing: ssm.Scalar

        def initial(self, u):
            return self.step(0.0, u)

        def step(self, x, u):
            shocks = u.shared("shocks", dist.Normal(jnp.zeros(sites), 1.0))
            return x + jnp.asarray(self.mixing)[u.site] @ shocks

    class Noisy(ssm.Observation):
        def observe(self, x, u):
            return dist.Normal(x, 1.0)

    model = ssm.Model(Brownian(_mixing(sites)), {"y": Noisy()})
    site, n = np.indices((sites, _ROWS)).reshape(2, -1)
    sets = [
        (ssm.Data({"site": site, "n": n, "y": y.ravel()}, "n", site="site"), exact)
        for y, exact in _simulated(sites, 0)
    ]
    settings = {"blocks": _BLOCK, "num_particles": _PARTICLES, "store": "likelihood"}

    def run(seed: int) -> Outcome:
        errors = [
            float(ssm.particle_filter(model, data, key=seed, **settings).log_likelihood) - exact
            for data, exact in sets
        ]
        return _outcome(sites, errors)

    return run


def with_numpy(sites: int) -> Run:
    mixing, sets = _mixing(sites), _simulated(sites, 0)

    def log_likelihood(y: np.ndarray, rng: np.random.Generator) -> float:
        x, total = np.zeros((sites, _PARTICLES)), -y.size * np.log(2 * np.pi) / 2
        for seen in y.T:
            x += mixing @ rng.standard_normal(x.shape)
            for first in range(0, sites, _BLOCK):
                own = slice(first, first + _BLOCK)
                logs = -0.5 * np.sum((x[own] - seen[own, None]) ** 2, axis=0)
                ends = np.cumsum(np.exp(logs - logs.max()))
                total += logs.max() + np.log(ends[-1] / _PARTICLES)
                points = (rng.uniform() + np.arange(_PARTICLES)) * ends[-1] / _PARTICLES
                x[own] = x[own][:, np.searchsorted(ends, points)]
        return total

    def run(seed: int) -> Outcome:
        rng = np.random.default_rng(seed)
        return _outcome(sites, [log_likelihood(y, rng) - exact for y, exact in sets])

    return run


CASE = Case(
    title="Block particle filter",
    method=f"""Correlated Brownian motions on a circle of sites, over {_ROWS} times, with
        {_PARTICLES:,} particles and blocks of {_BLOCK}. The answer is the log-likelihood less the
        exact one, for each observation, on {_SETS} simulated tables. It is the filter's bias, and
        should not grow with the sites. The yardstick is the same filter written for this one model
        in NumPy, on one core.""",
    unit="site-particle-steps",
    sides=[Side("ssm_jax", with_ssm_jax), Side("NumPy", with_numpy, compiles=False, rival=False)],
    workloads=[Workload(f"{sites} sites", {"sites": sites}) for sites in (10, 100)],
)
