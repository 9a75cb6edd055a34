"""Random linear Gaussian models, and their exact answers from one dense joint normal."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist

ROWS, AHEAD = 6, 2
DRIFT, DRIFT_SD = 0.2, 0.5
PAIR = np.array([[1.0, 0.0], [0.6, 0.8]])


def tabulated(rng, lengths, draw, complete=()):
    """A long table of what `draw(site)` gives by column, with a third of it blank."""
    frames = []
    for site, rows in enumerate(lengths):
        columns = {name: np.array(values[:rows], float) for name, values in draw(site).items()}
        for name in sorted(columns.keys() - set(complete)):
            columns[name][rng.random(rows) < 0.3] = np.nan
        frames.append(pd.DataFrame({"site": f"s{site}", "t": 1 + np.arange(rows), **columns}))
    return ssm.Data(pd.concat(frames), "t", site="site" if len(lengths) > 1 else None)


class Case:
    """A state of a vector `a`, a number `b` and perhaps a lag, under some of four streams."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.size = size = int(rng.integers(1, 3))
        self.joint, self.lags, self.late, self.feeds, sites = rng.random(5) < 0.5
        self.carry = rng.uniform(-0.5, 0.5, (size + 1, size + 1))
        self.root = np.diag(rng.uniform(0.4, 1, size)) + 0.4 * self.joint * np.eye(size, k=-1)
        self.loading = rng.uniform(-1, 1, (2, size))
        others = [("r1", "r2"), ("v1", "v2"), "exact"]
        self.streams = ["y", *itertools.compress(others, rng.random(3) < 0.5)]
        self.lengths = (ROWS, ROWS - 2) if sites else (ROWS,)
        self.rain, self.se = rng.uniform(0.7, 1.5, (2, len(self.lengths), ROWS + AHEAD))
        self.maps = self._maps()
        noise = np.r_[1, 0, rng.normal(size=self.maps[0]["y"].shape[1] - 2)]

        def draw(site):
            seen = {name: self.maps[site][name] @ noise for name in self.columns}
            return seen | {"rain": self.rain[site], "se": self.se[site]}

        self.data = tabulated(rng, self.lengths, draw, ["rain", "se", *["y"] * int(self.feeds)])

    @property
    def columns(self):
        return [str(name) for stream in self.streams for name in np.atleast_1d(stream)]

    def model(case, drift=DRIFT):
        def law(mean, lag):
            a = dist.Normal(mean[:-1], np.diag(case.root))
            if case.joint:
                a = dist.MultivariateNormal(mean[:-1], scale_tril=jnp.asarray(case.root))
            return {"a": a, "b": dist.Normal(mean[-1], 0.7)} | ({"lag": lag} if case.lags else {})

        class Process(ssm.Process):
            drift: ssm.Scalar

            def initial(self, u):
                return law(jnp.ones(case.size + 1), 0.5)

            def step(self, x, u):
                mean = case.carry @ jnp.append(x["a"], x["b"]) + 0.3 * x.get("lag", 0) + self.drift
                mean += u.previous("rain") if case.late else u["rain"]
                mean -= 0.3 * u.previous("y") if case.feeds else 0
                return law(mean, x["a"].sum() - x["b"])

        def seen(observe):
            return type("Seen", (ssm.Observation,), {"observe": lambda _, x, u: observe(x, u)})()

        every = {
            "y": seen(lambda x, u: dist.Normal(x["a"][0] + x.get("lag", x["b"]), u["se"])),
            ("r1", "r2"): seen(lambda x, u: dist.Normal(x["b"] - u.t, 1.2)),
            ("v1", "v2"): seen(
                lambda x, u: dist.MultivariateNormal(
                    case.loading @ x["a"], scale_tril=jnp.asarray(PAIR)
                )
            ),
            "exact": ssm.Exact(of="b"),
        }
        return ssm.Model(Process(drift), {stream: every[stream] for stream in case.streams})

    def _maps(self):
        """By site and name, `(rows, noise)`: the weights on 1, the drift's noise and the rest."""
        basis = iter(np.eye(2 + len(self.lengths) * (ROWS + AHEAD) * (self.size + 6)))
        one, unknown = next(basis), next(basis)

        def noise(count):
            return np.array([next(basis) for _ in range(count)])

        def one_site(rain, se):
            rows, mean, lag = [], np.tile(one, (self.size + 1, 1)), 0.5 * one
            for t in range(ROWS + AHEAD):
                a, b = mean[:-1] + self.root @ noise(self.size), mean[-1] + 0.7 * next(basis)
                y = a[0] + (lag if self.lags else b) + se[t] * next(basis)
                r1, r2 = b - (t + 1) * one + 1.2 * noise(2)
                v1, v2 = self.loading @ a + PAIR @ noise(2)
                rows.append({"a": a[0], "exact": b, "y": y, "r1": r1, "r2": r2, "v1": v1, "v2": v2})
                push = DRIFT + rain[min(t + (not self.late), len(rain) - 1)]
                mean = self.carry @ np.vstack([a, b]) + push * one + DRIFT_SD * unknown
                mean += 0.3 * (self.lags * lag - self.feeds * y)
                lag = a.sum(0) - b
            return {name: np.array([row[name] for row in rows]) for name in rows[0]}

        return [one_site(*pair) for pair in zip(self.rain, self.se, strict=True)]

    def weights(self, name):
        """`(sites, rows, noise)`, the future's rows too."""
        return np.array([site[name] for site in self.maps])

    def given_the_table(self, weights, drift_is_known=True):
        """The log-likelihood, and the means and sds of the values with these weights."""
        y = np.concatenate([np.ravel(self.data[name]) for name in self.columns])
        every = [self.weights(name)[:, :ROWS] for name in self.columns]
        seen = np.reshape(every, (len(y), -1))[~np.isnan(y)]
        start, miss = 1 + drift_is_known, y[~np.isnan(y)] - seen[:, 0]
        seen, own = seen[:, start:], weights[..., start:]
        rest = own - own @ np.linalg.pinv(seen) @ seen
        mean = weights[..., 0] + own @ np.linalg.pinv(seen) @ miss
        height = stats.multivariate_normal(cov=seen @ seen.T).logpdf(miss)
        return height, mean, np.linalg.norm(rest, axis=-1)
