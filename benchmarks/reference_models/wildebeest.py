"""The Serengeti's wildebeest, 1961-89: Ricker growth with rain, and 12 censuses."""

import numpy as np

NAMES = ("b1", "b2", "b3", "b4", "sigma")
_START = {"b1": 0.2, "b2": -0.15, "b3": 0.0, "b4": 0.0, "precision": 100.0}

JAGS = """model {
  z[1] ~ dnorm(first, pow(se[1], -2)) T(0, )
  for (t in 2:length(y)) {
    z[t] ~ dlnorm(log(z[t - 1]) + b1 + b3 * rain[t] + (b2 + b4 * rain[t]) * z[t - 1], precision)
    y[t] ~ dnorm(z[t], pow(se[t], -2))
  }
  b1 ~ dnorm(0.234, pow(0.136, -2))
  b2 ~ dnorm(0, 1e-4)
  b3 ~ dnorm(0, 1e-4)
  b4 ~ dnorm(0, 1e-4)
  precision ~ dgamma(0.01, 0.01)
  sigma <- pow(precision, -0.5)
}"""

# The first census, as a normal prior of the first state, has the density of an observation.
STAN = """data {
  int rows, counts;
  array[counts] int seen;
  vector[counts] y, se;
  vector[rows - 1] rain;
}
parameters {
  real b1, b2, b3, b4;
  real<lower=0> precision;
  vector[rows] x;
}
transformed parameters { real sigma = inv_sqrt(precision); }
model {
  vector[rows] z = exp(x);
  target += x[1];
  x[2:] ~ normal(x[:rows - 1] + b1 + b3 * rain + (b2 + b4 * rain) .* z[:rows - 1], sigma);
  y ~ normal(z[seen], se);
  b1 ~ normal(0.234, 0.136);
  [b2, b3, b4] ~ normal(0, 100);
  precision ~ gamma(0.01, 0.01);
}"""


def table():
    from ssm_jax import datasets

    rows = datasets.wildebeest().query("year >= 1961")
    rain = rows["dry_season_rain"]
    return {
        "y": rows["count_millions"].to_numpy(),
        "se": rows["se_millions"].fillna(1).to_numpy(),
        "rain": ((rain - rain.mean()) / rain.std()).to_numpy(),
    }


def _path(table):
    y, rows = table["y"], np.arange(len(table["y"]))
    return np.interp(rows, rows[~np.isnan(y)], y[~np.isnan(y)])


def _later(table):
    return table | {"y": np.array([np.nan, *table["y"][1:]])}


def for_ssm_jax(table):
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Wildebeest(ssm.Process):
        b1: ssm.Scalar
        b2: ssm.Scalar
        b3: ssm.Scalar
        b4: ssm.Scalar
        sigma: ssm.Scalar

        def initial(self, u):
            return dist.TruncatedNormal(table["y"][0], table["se"][0], low=0.0)

        def step(self, z, u):
            rate = self.b1 + self.b3 * u["rain"] + (self.b2 + self.b4 * u["rain"]) * z
            return dist.LogNormal(jnp.log(z) + rate, self.sigma)

    to_sd = dist.transforms.PowerTransform(-0.5)
    process = Wildebeest(
        ssm.param(dist.Normal(0.234, 0.136)),
        *(ssm.param(dist.Normal(0, 100)) for _ in range(3)),
        ssm.param(dist.TransformedDistribution(dist.Gamma(0.01, 0.01), to_sd)),
    )
    model = ssm.Model(process, {"y": ssm.models.Normal(sd_column="se")})
    return model, ssm.Data.from_arrays(_later(table))


def for_jags(table):
    return _later(table) | {"first": table["y"][0]}, _START | {"z": _path(table)}


def for_stan(table):
    seen = np.flatnonzero(~np.isnan(table["y"]))
    data = {"rows": len(table["y"]), "counts": len(seen), "seen": seen + 1}
    data |= {name: table[name][seen] for name in ("y", "se")}
    return data | {"rain": table["rain"][1:]}, _START | {"x": np.log(_path(table))}


def for_numpyro(table):
    import jax.numpy as jnp
    import numpyro.distributions as nd
    from numpyro import deterministic, factor, sample

    # The first census, as a normal prior of the first state, has the density of an observation.
    y, rain, seen = table["y"], table["rain"][1:], ~np.isnan(table["y"])

    def model():
        b1 = sample("b1", nd.Normal(0.234, 0.136))
        b2, b3, b4 = (sample(name, nd.Normal(0, 100)) for name in ("b2", "b3", "b4"))
        sigma = deterministic("sigma", sample("precision", nd.Gamma(0.01, 0.01)) ** -0.5)
        z = sample("z", nd.ImproperUniform(nd.constraints.positive, (), (len(y),)))
        centre = jnp.log(z[:-1]) + b1 + b3 * rain + (b2 + b4 * rain) * z[:-1]
        factor("steps", nd.LogNormal(centre, sigma).log_prob(z[1:]).sum())
        sample("y", nd.Normal(z[seen], table["se"][seen]), obs=y[seen])

    return model, _START | {"z": _path(table)}
