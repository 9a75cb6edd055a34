"""White-tailed deer at Antietam, 2001-13: three classes, with densities and class counts."""

import os
from pathlib import Path

import numpy as np

# The table has no licence, so it is neither bundled nor downloaded.
FILE = Path(os.environ.get("SSM_JAX_SHARED", Path(__file__).parents[3] / "shared"), "data/deer.csv")
NAMES = ("fecundity", "fawn_survival", "doe_survival", "buck_survival", "female_share", "sigma")
_CLASSES = ("fawns", "does", "bucks")
_START = dict(zip(NAMES, (0.7, 0.5, 0.8, 0.5, 0.5, 0.2), strict=True))
_FIRST = np.log([12.0, 20.0, 3.0])

JAGS = """model {
  for (k in 1:3) { x[1, k] ~ dnorm(first[k], 1) }
  for (t in 2:length(density)) {
    x[t, 1] ~ dnorm(log(sqrt(doe_survival) * fecundity) + x[t - 1, 2], precision)
    recruits[t] <- fawn_survival * n[t - 1, 1]
    x[t, 2] ~ dnorm(log(female_share * recruits[t] + doe_survival * n[t - 1, 2]), precision)
    x[t, 3] ~ dnorm(log((1 - female_share) * recruits[t] + buck_survival * n[t - 1, 3]), precision)
  }
  for (t in 1:length(density)) {
    for (k in 1:3) { n[t, k] <- exp(x[t, k]) }
    density[t] ~ dnorm(sum(n[t, ]), pow(se[t], -2))
  }
  for (i in 1:length(seen)) { classes[i, ] ~ dmulti(n[seen[i], ], totals[i]) }
  fecundity ~ dunif(0, 3)
  fawn_survival ~ dunif(0, 1)
  doe_survival ~ dunif(0, 1)
  buck_survival ~ dunif(0, 1)
  female_share ~ dbeta(312, 312)
  sigma ~ dunif(0, 2)
  precision <- pow(sigma, -2)
}"""

STAN = """data {
  int rows, counts;
  array[counts] int seen;
  matrix[counts, 3] classes;
  vector[rows] density, se;
  row_vector[3] first;
}
transformed data { vector[counts] totals = classes * rep_vector(1, 3); }
parameters {
  real<lower=0, upper=3> fecundity;
  real<lower=0, upper=1> fawn_survival, doe_survival, buck_survival, female_share;
  real<lower=0, upper=2> sigma;
  matrix[rows, 3] x;
}
model {
  matrix[rows, 3] n = exp(x);
  vector[rows] total = n * rep_vector(1, 3);
  vector[rows - 1] recruits = fawn_survival * n[:rows - 1, 1];
  x[1] ~ normal(first, 1);
  x[2:, 1] ~ normal(log(sqrt(doe_survival) * fecundity) + x[:rows - 1, 2], sigma);
  x[2:, 2] ~ normal(log(female_share * recruits + doe_survival * n[:rows - 1, 2]), sigma);
  x[2:, 3] ~ normal(log((1 - female_share) * recruits + buck_survival * n[:rows - 1, 3]), sigma);
  density ~ normal(total, se);
  target += sum(classes .* x[seen]) - dot_product(totals, log(total[seen]));
  female_share ~ beta(312, 312);
}"""


def table():
    import pandas as pd

    rows = pd.read_csv(FILE).query("park == 'ANTI'")
    rows = rows.rename(columns={"density_per_km2": "density", "density_se": "se"})
    return {name: rows[name].to_numpy(float) for name in ("density", "se", *_CLASSES)}


def _classes(table):
    """The rows that have class counts, and those counts."""
    counts = np.stack([table[name] for name in _CLASSES], axis=1)
    seen = np.flatnonzero(~np.isnan(counts[:, 0]))
    return seen, counts[seen]


def _path(table):
    return np.log(table["density"][:, None] * [0.35, 0.55, 0.1])


def for_ssm_jax(table):
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist, models

    sigma = ssm.param(dist.Uniform(0, 2))
    rates = {f"{n}_survival": ssm.param(dist.Uniform(0, 1)) for n in ("fawn", "doe", "buck")}
    rates["fecundity"] = ssm.param(dist.Uniform(0, 3))
    deer = models.Deer(initial=dist.LogNormal(_FIRST, 1.0), sigma=sigma, **rates)
    streams = {"density": models.Normal(sd_column="se", of=jnp.sum), _CLASSES: models.Multinomial()}
    return ssm.Model(deer, streams), ssm.Data.from_arrays(table)


def for_jags(table):
    seen, counts = _classes(table)
    data = {"first": _FIRST, "seen": seen + 1, "classes": counts, "totals": counts.sum(axis=1)}
    return data | {name: table[name] for name in ("density", "se")}, _START | {"x": _path(table)}


def for_stan(table):
    seen, counts = _classes(table)
    data = {"rows": len(table["se"]), "counts": len(seen), "seen": seen + 1, "classes": counts}
    data |= {name: table[name] for name in ("density", "se")}
    return data | {"first": _FIRST}, _START | {"x": _path(table)}


def for_numpyro(table):
    import jax.numpy as jnp
    import numpyro.distributions as nd
    from numpyro import factor, sample

    seen, counts = _classes(table)

    def model():
        fecundity = sample("fecundity", nd.Uniform(0, 3))
        fawn, doe, buck = (sample(name, nd.Uniform(0, 1)) for name in NAMES[1:4])
        share, sigma = sample("female_share", nd.Beta(312, 312)), sample("sigma", nd.Uniform(0, 2))
        x = sample("x", nd.ImproperUniform(nd.constraints.real, (), (len(table["se"]), 3)))
        fawns, does, bucks = jnp.exp(x[:-1]).T
        expected = [
            jnp.sqrt(doe) * fecundity * does,
            share * fawn * fawns + doe * does,
            (1 - share) * fawn * fawns + buck * bucks,
        ]
        factor("first", nd.Normal(_FIRST, 1).log_prob(x[0]).sum())
        factor("steps", nd.Normal(jnp.log(jnp.stack(expected, 1)), sigma).log_prob(x[1:]).sum())
        sample("density", nd.Normal(jnp.exp(x).sum(1), table["se"]), obs=table["density"])
        totals = counts.sum(1).astype(int)
        sample("classes", nd.Multinomial(totals, logits=x[seen]), obs=counts)

    return model, _START | {"x": _path(table)}
