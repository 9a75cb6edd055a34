"""Random models of a few discrete states, and their exact answers by listing every path."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist
from tests.hunt.gaussian import tabulated

ROWS = 6


class Case:
    """A regime or a small count, which may remember two rows, under replicate counts."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.family = ("Bernoulli", "Categorical", "Binomial")[seed % 3]
        self.size = 2 if self.family == "Bernoulli" else 3
        self.lags, self.exact, sites = rng.random(3) < 0.5
        self.pull, self.rates = rng.normal(size=(self.size, 3)), rng.uniform(0.5, 4, self.size)
        self.lengths = (ROWS, ROWS - 2) if sites else (ROWS,)
        self.rain = rng.normal(size=(len(self.lengths), ROWS))

        def draw(site):
            paths, prior = self._paths(site, ROWS)
            path = paths[rng.choice(len(paths), p=prior)]
            r1, r2 = rng.poisson(self.rates[path], (2, ROWS))
            return {"r1": r1, "r2": r2, "exact": path, "rain": self.rain[site]}

        self.data = tabulated(rng, self.lengths, draw, ["rain"])

    def model(case):
        def law(logits, lag):
            if case.family == "Categorical":
                now = dist.Categorical(logits=logits)
            elif case.family == "Bernoulli":
                now = dist.Bernoulli(logits=logits[0])
            else:
                now = dist.Binomial(2, logits=logits[0])
            return {"now": now} | ({"lag": lag} if case.lags else {})

        class Process(ssm.Process):
            def initial(self, u):
                return law(jnp.zeros(3), jnp.array(0))

            def step(self, x, u):
                push = (u.previous("rain") + x.get("lag", 0)) * jnp.array([0.5, 0, -0.5])
                return law(jnp.asarray(case.pull)[x["now"].astype(int)] + push, x["now"])

        class Counts(ssm.Observation):
            def observe(self, x, u):
                return dist.Poisson(jnp.asarray(case.rates)[x["now"].astype(int)])

        exact = {"exact": ssm.Exact(of="now")} if case.exact else {}
        return ssm.Model(Process(), {("r1", "r2"): Counts()} | exact)

    def _paths(self, site, rows):
        paths = np.array(list(itertools.product(range(self.size), repeat=rows)))
        lag = np.pad(paths, ((0, 0), (1, 0)))[:, :-2] * self.lags
        push = (self.rain[site, : rows - 1] + lag)[..., None] * [0.5, 0, -0.5]
        logits = np.pad(self.pull[paths[:, :-1]] + push, ((0, 0), (1, 0), (0, 0)))
        if self.family == "Categorical":
            each = np.take_along_axis(special.softmax(logits, -1), paths[..., None], -1)[..., 0]
        else:
            each = stats.binom.pmf(paths, self.size - 1, special.expit(logits[..., 0]))
        return paths, each.prod(axis=1)

    def solved(self, site, sees=True):
        """A site's log-likelihood, and its states' means and sds."""
        paths, weights = self._paths(site, rows := self.lengths[site])
        r1, r2, exact = (np.atleast_2d(self.data[c])[site, :rows] for c in ("r1", "r2", "exact"))
        for counts in (r1, r2) * sees:
            weights = weights * np.nanprod(stats.poisson.pmf(counts, self.rates[paths]), axis=1)
        if sees and self.exact:
            weights = weights * ((paths == exact) | np.isnan(exact)).all(axis=1)
        mean = np.average(paths, 0, weights)
        return np.log(weights.sum()), mean, np.sqrt(np.average((paths - mean) ** 2, 0, weights))
