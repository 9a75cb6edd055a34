"""The advice for real series, against what happens when its data are simulated and refitted."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.analysis.learning import advice_for
from tests.outside import shared_table

pytestmark = [
    pytest.mark.validate,
    pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning"),
]
SERIES, REPEATS, ROWS, HORIZON = 10, 16, 20, 4
NAMES = ("level", "c", "sigma", "size")
# A measurement that stands for exact knowledge has this share of the posterior's sd as its error.
NEARLY_EXACT = 0.1


class Gompertz(ssm.Process):
    """Of the log abundance. Its priors do not depend on the data, so a refit has the same."""

    level: ssm.Scalar
    c: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(4.0, 3.0)

    def step(self, x, u):
        return dist.Normal(self.level + self.c * (x - self.level), self.sigma)


class Count(ssm.Observation):
    size: ssm.Scalar

    def observe(self, x, u):
        return dist.NegativeBinomial2(jnp.exp(x), jnp.exp(self.size))


class Measurement(ssm.Observation):
    """Of a parameter, or else of the state, with the error in the column `sd`."""

    value: ssm.Scalar
    sd: str = eqx.field(static=True)

    def observe(self, x, u):
        return dist.Normal(x if self.value is None else self.value, u[self.sd])


def model_of(is_batch):
    priors = dist.Normal(4, 3), dist.Beta(2, 1.5), dist.LogNormal(-1.2, 0.7), dist.Normal(2.5, 1)
    own = {name: ssm.param(prior, name=name) for name, prior in zip(NAMES, priors, strict=True)}
    process, streams = Gompertz(*list(own.values())[:3]), {"count": Count(own["size"])}
    if not is_batch:
        return ssm.Model(process, streams)
    streams["again"] = Count(own["size"])
    streams |= {name: Measurement(own.get(name), f"sd_{name}") for name in (*NAMES, "x")}
    return ssm.Model(process, streams, sites="separate")


def fitted(tables):
    """The draws of each table, by name, with the last state as `x`."""
    frame = pd.concat(tables, keys=range(len(tables)), names=["site", "t"]).reset_index()
    frame = frame.reindex(columns=frame.columns.union(["again", "x", *NAMES]))
    frame = frame.assign(**{f"sd_{n}": frame.get(f"sd_{n}", 1.0) for n in (*NAMES, "x")})
    frame = frame.fillna({f"sd_{name}": 1.0 for name in (*NAMES, "x")})
    data = ssm.Data(frame, "t", site="site")
    fit = ssm.fit(model_of(True), data, "importance", keep="final", progress=False, key=0)
    draws = fit.params | {"x": fit.final_state}
    places = [fit.data.sites.index(str(site)) for site in range(len(tables))]
    return [{name: x[..., place].ravel() for name, x in draws.items()} for place in places]


def stepped(rng, draws, x):
    return rng.normal(draws["level"] + draws["c"] * (x - draws["level"]), draws["sigma"])


def width(rng, draws, steps):
    x = np.tile(draws["x"], (10, 1))
    for _ in range(steps):
        x = stepped(rng, draws, x)
    return np.ptp(np.quantile(x, [0.025, 0.975]))


def with_new_data(rng, table, draws, kind, name):
    """The table with what the advice asks for, if one draw of the posterior is the truth."""
    place, table, last = rng.integers(len(draws["x"])), table.copy(), len(table) - 1
    truth = {each: values[place] for each, values in draws.items()}

    def counted(x):
        size = np.exp(truth["size"])
        return rng.poisson(rng.gamma(size, np.exp(x) / size))

    for each in {"perfect count": ["x"], "parameter": [name], "parameters": NAMES}.get(kind, ()):
        table.loc[last, f"sd_{each}"] = sd = NEARLY_EXACT * draws[each].std()
        table.loc[last, each] = rng.normal(truth[each], sd)
    if kind == "another count":
        table.loc[last, "again"] = counted(truth["x"])
    for step in range(HORIZON // 2 if kind == "later counts" else 0):
        truth["x"] = stepped(rng, truth, truth["x"])
        table.loc[last + 1 + step, "count"] = counted(truth["x"])
    return table


def test_each_piece_of_advice_comes_true_on_ten_real_series():
    rng, whole = np.random.default_rng(0), shared_table("data/gpdd.csv")
    series = [rows.set_index("year")["count"] for _, rows in whole.groupby("series")]
    chosen = [series[place] for place in rng.choice(len(series), SERIES, replace=False)]
    chosen = [each.reindex(range(each.index[0], each.index[-1] + 1))[-ROWS:] for each in chosen]
    tables = [pd.DataFrame({"count": each.to_numpy(float)}) for each in chosen]
    pieces, refits = [], []
    for number, (table, draws) in enumerate(zip(tables, fitted(tables), strict=True)):
        data, params = ssm.Data({"t": [0, 1], "count": [1, 1]}, "t"), {n: draws[n] for n in NAMES}
        fit = ssm.Fit.from_draws(model_of(False), data, params=params, final_state=draws["x"])
        gains = advice_for(fit, None, 20_000, horizon=HORIZON, inputs=None, key=number).gains
        for gain in gains.drop_duplicates("kind").itertuples():
            pieces.append((number, gain.kind, gain.narrowing, width(rng, draws, HORIZON)))
            refits += [
                with_new_data(rng, table, draws, gain.kind, gain.name) for _ in range(REPEATS)
            ]
    found = pd.DataFrame(pieces, columns=["series", "kind", "advised", "before"])
    left = HORIZON - HORIZON // 2 * (found["kind"] == "later counts").repeat(REPEATS)
    after = np.reshape([*map(width, [rng] * len(left), fitted(refits), left)], (-1, REPEATS))
    found["refitted"] = 1 - after.mean(axis=1) / found["before"]
    # The width before is known to about 1%, in the advice and here.
    found["error"] = np.hypot(stats.sem(after, axis=1) / found["before"], 0.015)
    print(found.round(3).to_string(), found.groupby("kind")[["advised", "refitted"]].mean())
    assert len(found) == 5 * SERIES
    gaps = found["advised"] - found["refitted"]
    assert (abs(gaps) < stats.t.isf(0.005 / len(found), REPEATS - 1) * found["error"]).all()
    for kind, own in found.groupby("kind"):
        error = np.sqrt(np.square(own["error"]).sum()) / SERIES
        assert abs(gaps[own.index].mean()) < 3.5 * error, kind
