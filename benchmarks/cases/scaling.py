"""The same call at its usual size and at ten times that size."""

import warnings

import numpy as np

from benchmarks import Case, Outcome, Side, Workload

MEAN, SLOPE, SIGMA = 3.0, 0.7, 0.3
HORIZON = 20


def counts(rows, series=1):
    """Poisson counts of a stationary Gompertz population, `(series, rows)`."""
    rng = np.random.default_rng(0)
    x = np.empty((series, rows))
    x[:, 0] = rng.normal(MEAN, 0.4, series)
    for t in range(1, rows):
        x[:, t] = MEAN + SLOPE * (x[:, t - 1] - MEAN) + SIGMA * rng.normal(size=series)
    return rng.poisson(np.exp(x)).astype(float)


def gompertz(estimated=True, **options):
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Gompertz(ssm.Process):
        mean: ssm.Scalar
        slope: ssm.Scalar
        sigma: ssm.Scalar

        def initial(self, u):
            return dist.Normal(MEAN, 0.4)

        def step(self, x, u):
            return dist.Normal(self.mean + self.slope * (x - self.mean), self.sigma)

    class Census(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    # The sizes are fixed here, so a fit cannot lengthen itself to clear a doubt.
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)
    priors = dist.Normal(MEAN, 1.0), dist.Beta(4.0, 2.0), dist.LogNormal(-1.2, 0.5)
    values = [ssm.param(p, **options) for p in priors] if estimated else (MEAN, SLOPE, SIGMA)
    return ssm.Model(Gompertz(*values), {"y": Census()})


def filtering(particles=100_000, rows=100):
    import ssm_jax as ssm

    model, data = gompertz(False), ssm.Data.from_arrays({"y": np.resize(counts(100)[0], rows)})

    def run(seed):
        result = ssm.particle_filter(model, data, num_particles=particles, key=seed)
        return Outcome(values={"filtered mean at row 100": np.asarray(result.mean)[99]})

    return run


def fitting(rows):
    import ssm_jax as ssm

    # Longer tables repeat the first, so that the answers stay comparable.
    model, data = gompertz(), ssm.Data.from_arrays({"y": np.resize(counts(50)[0], rows)})

    def run(seed):
        fit = ssm.fit(model, data, "hmc", draws=500, chains=4, progress=False, key=seed)
        return Outcome(work=1, draws={"state at row 25": np.asarray(fit.states)[:, :, 24]})

    return run


def panel(series):
    import pandas as pd

    import ssm_jax as ssm

    y = np.resize(counts(30, 8), (series, 30))
    site, year = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"site": [f"{s:04d}" for s in site], "year": year, "y": y.ravel()})
    model, data = gompertz(sites="separate"), ssm.Data(frame, time="year", site="site")

    def run(seed):
        fit = ssm.fit(model, data, progress=False, key=seed)
        return Outcome(work=1, draws={"first slope": np.asarray(fit.params["slope"])[:, :, 0]})

    return run


def projecting(call, draws):
    import ssm_jax as ssm

    rng = np.random.default_rng(0)
    params = {"mean": MEAN, "slope": SLOPE, "sigma": SIGMA}
    fit = ssm.Fit.from_draws(
        gompertz(),
        ssm.Data.from_arrays({"y": counts(30)[0]}),
        params={name: value * rng.uniform(0.8, 1.2, 4000) for name, value in params.items()},
        final_state=rng.normal(MEAN, 0.2, 4000),
    )

    def run(seed):
        options = {"horizon": HORIZON, "draws": draws, "progress": False, "key": seed}
        if call == "forecast":
            return Outcome(values={"sd": ssm.forecast(fit, **options).summary()["sd"].iloc[-1]})
        return Outcome(values={"variance": ssm.partition(fit, **options).total.iloc[-1]})

    return run


def tenfold(label, setup, size, usual, **settings):
    sides = [
        Side(f"{count:,} {size}", setup, settings={size: count}, rival=False)
        for count in (usual, 10 * usual)
    ]
    return Workload(label, settings, sides=sides)


CASE = Case(
    title="Ten times the size",
    method="""
        Each call is run at a usual size and at ten times that size, in float64, on a Gompertz
        population with Poisson counts. The ratio is the larger call's time over the smaller's, so
        10x is linear growth. It is less where part of the cost is fixed, as warm-up is. HMC runs 4
        chains. Forecasts and partitions run for 20 steps, and their summaries are timed too.
    """,
    unit="calls",
    workloads=[
        tenfold("Filter, 100 rows", filtering, "particles", 100_000),
        tenfold("Filter, 100,000 particles", filtering, "rows", 100),
        tenfold("HMC, 500 draws", fitting, "rows", 50),
        tenfold("Separate fits, 30 rows", panel, "series", 8),
        tenfold("Forecast", projecting, "draws", 100_000, call="forecast"),
        tenfold("Partition", projecting, "draws", 100_000, call="partition"),
    ],
    # A longer table narrows the parameters, which moves each state a little.
    allowance={"state at row 25": 0.02},
)
