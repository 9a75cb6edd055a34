"""Effective draws a second for 30 and 300 pooled sites that share a year effect."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, answers, peers

ROWS, RATES = 25, 10
SHARED = ["r_typical", "r_spread", "sd_year", "sigma"]
STAN = """
data { int S; int T; array[S * T] int y; }
parameters {
  real r_typical; real<lower=0> r_spread; real<lower=0> sd_year; real<lower=0> sigma;
  vector[S] r; row_vector[T - 1] year; matrix[S, T] x;
}
model {
  r_typical ~ normal(0, 0.2); r_spread ~ normal(0, 0.1);
  sd_year ~ normal(0, 0.3); sigma ~ normal(0, 0.3);
  r ~ normal(r_typical, r_spread); year ~ normal(0, sd_year); x[, 1] ~ normal(4, 1);
  for (t in 2:T) x[, t] ~ normal(x[, t - 1] + r + year[t - 1], sigma);
  y ~ poisson_log(to_vector(x));
}
"""


def counts(sites: int) -> np.ndarray:
    rng = np.random.default_rng(sites)
    steps = rng.normal(rng.normal(0.02, 0.05, (sites, 1)) + rng.normal(0, 0.15, ROWS), 0.1)
    steps[:, 0] = rng.normal(4, 1, sites)
    return rng.poisson(np.exp(steps.cumsum(axis=1)))


def start(y: np.ndarray) -> dict:
    changes = np.diff(x := np.log(y + 0.5))
    shared = dict(zip(SHARED, (0.02, 0.05, 0.15, 0.1), strict=True))
    return shared | {"r": changes.mean(1), "year": changes.mean(0) - changes.mean(), "x": x}


def monitored(params: dict) -> Outcome:
    rates = {f"r.{n + 1}": params["r"][..., n] for n in range(RATES)}
    draws = {name: np.asarray(params[name]) for name in SHARED} | rates
    return Outcome(min(answers.effective_draws(np.asarray(x)) for x in draws.values()), draws=draws)


def with_ssm_jax(sites: int, **options) -> Run:
    import jax.numpy as jnp
    import pandas as pd

    import ssm_jax as ssm
    from ssm_jax import dist

    class Colony(ssm.Process):
        r: ssm.Scalar
        sd_year: ssm.Scalar
        sigma: ssm.Scalar

        def initial(self, u):
            return dist.Normal(4.0, 1.0)

        def step(self, x, u):
            year = u.shared("year", dist.Normal(0.0, self.sd_year))
            return dist.Normal(x + self.r + year, self.sigma)

    class Count(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    r = ssm.param(dist.Normal(0, 0.2), sites="pooled", spread=dist.HalfNormal(0.1))
    sds = (ssm.param(dist.HalfNormal(0.3)) for _ in range(2))
    model, (site, year) = ssm.Model(Colony(r, *sds), {"y": Count()}), np.indices((sites, ROWS))
    table = pd.DataFrame({"site": site.ravel(), "year": year.ravel(), "y": counts(sites).ravel()})
    data = ssm.Data(table, "year", site="site")
    return lambda seed: monitored(ssm.fit(model, data, progress=False, key=seed, **options).params)


def with_numpyro(sites: int, draws: int) -> Run:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as nd
    from numpyro.infer import MCMC, NUTS, init_to_value

    y = counts(sites)

    def model():
        typical = numpyro.sample("r_typical", nd.Normal(0, 0.2))
        spread, sd_year, sigma = (
            numpyro.sample(name, nd.HalfNormal(scale))
            for name, scale in zip(SHARED[1:], (0.1, 0.3, 0.3), strict=True)
        )
        r = numpyro.sample("r", nd.Normal(typical, spread).expand([sites]))
        year = numpyro.sample("year", nd.Normal(0, sd_year).expand([ROWS - 1]))
        x = numpyro.sample("x", nd.ImproperUniform(nd.constraints.real, (), y.shape))
        steps = nd.Normal(r[:, None] + year, sigma).log_prob(jnp.diff(x))
        numpyro.factor("path", nd.Normal(4, 1).log_prob(x[:, 0]).sum() + steps.sum())
        numpyro.factor("y", jnp.sum(y * x - jnp.exp(x)))

    @jax.jit
    def fit(seed):
        kernel = NUTS(model, init_strategy=init_to_value(values=start(y)))
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(seed))
        return {name: mcmc.get_samples(group_by_chain=True)[name] for name in [*SHARED, "r"]}

    return lambda seed: monitored(fit(seed))


def with_stan(sites: int, draws: int) -> Run:
    from benchmarks import stan

    y, names = counts(sites), [*SHARED, *(f"r.{n + 1}" for n in range(RATES))]
    given = stan.compiled(STAN), {"S": sites, "T": ROWS, "y": y.T.ravel()}, start(y), names
    return lambda seed: Outcome(draws=stan.sample(*given, draws=draws, dense=False, seed=seed))


CASE = Case(
    title="Pooled sites with a year effect",
    method=f"""Simulated Poisson counts over {ROWS} years, with a growth rate for each site: the
        lowest effective sample size among the four shared parameters and {RATES} of the rates, over
        the time of a whole fit in float64. Every side runs one process on each core. ssm_jax is
        `ssm.fit` on its defaults, from the prior. NumPyro and Stan are handed a good start and the
        centred form, which suits these data, and run NUTS for 1,000 and 2,000 iterations.""",
    unit="effective draws",
    rounds=1,
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("NumPyro", with_numpyro, settings={"draws": 2000}, per_core=True),
        Side("Stan", with_stan, peers.STAN, {"draws": 2000}, per_core=True, compiles=False),
    ],
    workloads=[Workload(f"{sites} sites", {"sites": sites}) for sites in (30, 300)],
)
