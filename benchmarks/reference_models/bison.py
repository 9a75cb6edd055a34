"""Yellowstone's bison, 1970-2010: Gompertz growth with removals, and negative binomial counts."""

import numpy as np

NAMES = ("r", "b", "b1", "sigma", "kappa")
_START = {"r": 0.1, "b": 0.0, "b1": 0.0, "sigma": 0.1, "kappa": 30.0}

JAGS = """model {
  z[1] ~ dnorm(342, pow(191.63, -2)) T(0, )
  for (t in 2:length(count)) {
    m[t] <- log(max(z[t - 1] - removal[t], 1))
    z[t] ~ dlnorm(m[t] + r + b * m[t] + b1 * snow[t], precision)
    count[t] ~ dnegbin(kappa / (kappa + z[t]), kappa)
  }
  r ~ dnorm(0.1, pow(0.02, -2))
  b ~ dnorm(0, 0.25) T(-2, 2)
  b1 ~ dnorm(0, 1e-4)
  sigma ~ dunif(0, 5)
  kappa ~ dunif(0, 50)
  precision <- pow(sigma, -2)
}"""

STAN = """data {
  int rows, counts;
  array[counts] int seen, count;
  vector[rows - 1] removal, snow;
}
parameters {
  real r, b1;
  real<lower=-2, upper=2> b;
  real<lower=0, upper=5> sigma;
  real<lower=0, upper=50> kappa;
  vector[rows] x;
}
model {
  vector[rows - 1] m = log(fmax(exp(x[:rows - 1]) - removal, 1));
  target += normal_lupdf(exp(x[1]) | 342, 191.63) + x[1];
  x[2:] ~ normal(r + (1 + b) * m + b1 * snow, sigma);
  count ~ neg_binomial_2_log(x[seen], kappa);
  r ~ normal(0.1, 0.02);
  b ~ normal(0, 2);
  b1 ~ normal(0, 100);
}"""


def table():
    from ssm_jax import datasets

    past = datasets.bison().query("year <= 2010")
    snow = past["jan_precip_in"]
    return {
        "count": past["count_mean"].round().where(past["year"] > 1970).to_numpy(),
        "removal": past["winter_removal"].fillna(0).to_numpy(),
        "snow": ((snow - snow.mean()) / snow.std()).to_numpy(),
    }


def _path(table):
    return np.nan_to_num(table["count"], nan=342.0)


def for_ssm_jax(table):
    import ssm_jax as ssm
    from benchmarks.reference_models import bison_process
    from ssm_jax import dist

    process = bison_process.with_published_priors()
    survey = ssm.models.NegativeBinomial(size=ssm.param(dist.Uniform(0, 50), name="kappa"))
    return ssm.Model(process, {"count": survey}), ssm.Data.from_arrays(table)


def for_jags(table):
    return table, _START | {"z": _path(table)}


def for_stan(table):
    seen = np.flatnonzero(~np.isnan(table["count"]))
    data = {"rows": len(table["count"]), "counts": len(seen), "seen": seen + 1}
    data |= {name: table[name][1:] for name in ("removal", "snow")}
    return data | {"count": table["count"][seen].astype(int)}, _START | {"x": np.log(_path(table))}


def for_numpyro(table):
    import jax.numpy as jnp
    import numpyro.distributions as nd
    from numpyro import factor, sample

    count, removal, snow = (table[name][1:] for name in ("count", "removal", "snow"))
    seen = ~np.isnan(count)

    def model():
        r = sample("r", nd.Normal(0.1, 0.02))
        b = sample("b", nd.TruncatedNormal(0.0, 2.0, low=-2.0, high=2.0))
        b1 = sample("b1", nd.Normal(0, 100))
        sigma, kappa = sample("sigma", nd.Uniform(0, 5)), sample("kappa", nd.Uniform(0, 50))
        z = sample("z", nd.ImproperUniform(nd.constraints.positive, (), (len(count) + 1,)))
        m = jnp.log(jnp.maximum(z[:-1] - removal, 1.0))
        factor("first", nd.Normal(342.0, 191.63).log_prob(z[0]))
        factor("steps", nd.LogNormal(m + r + b * m + b1 * snow, sigma).log_prob(z[1:]).sum())
        sample("count", nd.NegativeBinomial2(z[1:][seen], kappa), obs=count[seen])

    return model, _START | {"z": _path(table)}
