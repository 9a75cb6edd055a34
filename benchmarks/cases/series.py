"""A thousand independent series, fitted and forecast."""

import itertools
import time

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers

SERIES, ROWS, HORIZON, COMPARED = 1000, 30, 5, 4
NAMES = ("level", "slope", "sigma")

JAGS = """model {
  x[1] ~ dnorm(3, 1)
  for (t in 2:(rows + horizon)) { x[t] ~ dnorm(level + slope * (x[t - 1] - level), precision) }
  for (t in 1:rows) { y[t] ~ dpois(exp(x[t])) }
  level ~ dnorm(3, 1)
  slope ~ dbeta(4, 2)
  sigma ~ dlnorm(-1.5, 4)
  precision <- pow(sigma, -2)
  last <- x[rows + horizon]
}"""


def counts() -> np.ndarray:
    """`(series, rows)`, each series from its own draw of the prior."""
    rng = np.random.default_rng(0)
    level, slope = rng.normal(3, 1, SERIES), rng.beta(4, 2, SERIES)
    sigma, x = rng.lognormal(-1.5, 0.5, SERIES), [rng.normal(3, 1, SERIES)]
    for _ in range(ROWS - 1):
        x.append(rng.normal(level + slope * (x[-1] - level), sigma))
    return rng.poisson(np.exp(x)).T.astype(float)


def _outcome(draws: dict[str, np.ndarray], seconds: float) -> Outcome:
    """From draws `(chains, draws, series)`."""
    from ssm_jax.fitting.methods.diagnostics import effective_sample_size

    lowest = np.min([effective_sample_size(draws[name]) for name in NAMES], axis=0)
    compared = {f"{n}[{i}]": x[..., i] for n, x in draws.items() for i in range(COMPARED)}
    return Outcome(work=float(lowest.sum()), draws=compared, seconds=seconds)


def with_ssm_jax(series: int) -> Run:
    import jax.numpy as jnp
    import pandas as pd

    import ssm_jax as ssm
    from ssm_jax import dist

    class Gompertz(ssm.Process):
        level: ssm.Scalar
        slope: ssm.Scalar
        sigma: ssm.Scalar

        def initial(self, u):
            return dist.Normal(3.0, 1.0)

        def step(self, x, u):
            return dist.Normal(self.level + self.slope * (x - self.level), self.sigma)

    class Census(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    priors = dist.Normal(3.0, 1.0), dist.Beta(4.0, 2.0), dist.LogNormal(-1.5, 0.5)
    model = ssm.Model(Gompertz(*map(ssm.param, priors)), {"y": Census()}, sites="separate")
    site, year = np.divmod(np.arange(series * ROWS), ROWS)
    table = pd.DataFrame({"site": site, "year": year, "y": counts()[:series].ravel()})

    def run(seed: int) -> Outcome:
        start = time.perf_counter()
        data = ssm.Data(table, time="year", site="site")
        fit = ssm.fit(model, data, devices="all", progress=False, key=seed)
        future = ssm.forecast(fit, horizon=HORIZON, devices="all", progress=False, key=seed)
        future.summary()
        seconds = time.perf_counter() - start
        last = np.asarray(future.draws)[None, :, :-1, -1]
        return _outcome(fit.params | {"last": last}, seconds)

    return run


def with_jags(series: int) -> Run:
    from benchmarks import jags

    def one(y: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        path = np.pad(np.log(y + 0.5), (0, HORIZON), "edge")
        start = {"x": path, "level": path.mean(), "slope": 0.6, "sigma": 0.25}
        data, sizes = {"y": y, "rows": ROWS, "horizon": HORIZON}, {"warmup": 1000, "draws": 10_000}
        return jags.sample(JAGS, data, start, [*NAMES, "last"], **sizes, thin=2, seed=seed)

    def run(seed: int) -> Outcome:
        start, seeds = time.perf_counter(), itertools.count(seed * SERIES)
        each = [one(y, next(seeds)) for y in counts()[:series]]
        seconds = time.perf_counter() - start
        return _outcome({n: np.stack([d[n] for d in each], -1) for n in each[0]}, seconds)

    return run


CASE = Case(
    title="Many series",
    method=f"""{SERIES:,} series of {ROWS} Poisson counts, each from its own Gompertz process with
        three parameters, are fitted and forecast {HORIZON} years on in float64. The work is the sum
        over series of the lowest effective sample size. ssm_jax makes one call of `ssm.fit` on its
        defaults and one of `ssm.forecast`, with a device for each core. JAGS loops over the first
        16 series on each core, with 1,000 iterations to adapt and 10,000 more. Our
        compilation is left out.""",
    unit="effective draws",
    sides=[
        Side(
            "ssm_jax",
            with_ssm_jax,
            None,
            {"series": SERIES},
            compiles=False,
            nets_compilation=True,
            env=peers.DEVICE_FOR_EACH_CORE,
        ),
        Side("JAGS", with_jags, peers.JAGS, {"series": 16}, per_core=True, compiles=False),
    ],
    workloads=[Workload(f"{SERIES:,} series")],
)
