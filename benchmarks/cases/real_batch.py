"""The 500 real series of counts in one call, against a loop over JAGS."""

import time
import warnings

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases.real_series import FILE, on_one_core

HORIZON, WANTED, COMPARED, LOOPED, FIRST = 5, 400, 3, 10, 40
NAMES = ("b", "sigma", "size")
WARMUP, ITERATIONS, CHECKED_ITERATIONS = 1000, 10_000, 120_000

# `b` is a split normal, by inversion. The growth rate is centred, so that Gibbs mixes at its best.
JAGS = """model {
  x[1] ~ dnorm(first, 1)
  for (t in 2:(rows + horizon)) {
    x[t] ~ dnorm(x[t - 1] + rate + b * (x[t - 1] - typical), precision)
  }
  for (t in 1:rows) { y[t] ~ dnegbin(size / (size + exp(x[t])), size) }
  u ~ dunif(0, 0.375)
  b <- -0.04 + ifelse(u < 0.35, 0.35 * qnorm(min(u / 0.7, 0.5), 0, 1),
                      0.025 * qnorm(max(0.5 + (u - 0.35) / 0.05, 0.5), 0, 1))
  rate ~ dnorm(0, 1 / (0.15^2 + (1.5 * b)^2))
  sigma ~ dweib(2, pow(0.55, -2))
  precision <- pow(sigma, -2)
  size ~ dlnorm(3, 0.25)
  last <- x[rows + horizon]
}"""


def table():
    """The series in a seeded order, so that the first few are a fair sample."""
    import pandas as pd

    rows = pd.read_csv(FILE)
    order = np.random.default_rng(0).permutation(rows["series"].unique())
    return rows.set_index("series").loc[order].reset_index()


def with_ssm_jax() -> Run:
    on_one_core()
    import ssm_jax as ssm

    streams, rows = {"count": ssm.models.NegativeBinomial()}, table()
    model = ssm.Model(ssm.models.Gompertz(), streams, sites="separate")
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int, rows=rows) -> Outcome:
        data = ssm.Data(rows, time="year", site="series")
        fit = ssm.fit(model, data, keep="final", progress=False, key=seed)
        ssm.forecast(
            fit, horizon=HORIZON, origin="own", draws=2000, progress=False, key=seed
        ).summary()
        found = fit.by_series()
        sound = (found["ess"] >= WANTED) & (found["doubt"] == "")
        compared = {f"{n}[{i}]": fit.params[n][..., i] for n in NAMES for i in range(COMPARED)}
        return Outcome(
            len(found),
            {"Share of series with an ESS of 400 and no doubt (ssm_jax)": sound.mean()},
            compared,
        )

    run(0, rows[rows["series"].isin(rows["series"].unique()[:FIRST])])
    return run


def with_jags() -> Run:
    from benchmarks import jags
    from ssm_jax.samplers.diagnostics import effective_sample_size

    def one(own, seed: int, count: int = ITERATIONS) -> tuple[dict[str, np.ndarray], float, float]:
        y = own.set_index("year")["count"].reindex(range(own["year"].min(), own["year"].max() + 1))
        logs = np.log(y.mask(y == 0, y[y > 0].min() / 2))
        data = {"y": y, "rows": len(y), "horizon": HORIZON}
        data |= {"first": logs.dropna().iloc[0], "typical": logs.mean()}
        path = np.pad(logs.fillna(logs.mean()), (0, HORIZON), "edge")
        start = {"x": path, "u": 0.2, "rate": 0.0, "sigma": 0.4, "size": 20.0}
        sizes, began = (
            {"warmup": WARMUP, "draws": count, "thin": count // 5000},
            time.perf_counter(),
        )
        draws = jags.sample(JAGS, data, start, [*NAMES, "rate", "last"], **sizes, seed=seed)
        return draws, time.perf_counter() - began, min(map(effective_sample_size, draws.values()))

    def run(seed: int) -> Outcome:
        chosen = [own for _, own in table().groupby("series", sort=False)][:LOOPED]
        _, seconds, sizes = zip(*(one(own, seed) for own in chosen), strict=True)
        # The timed chains are too short to reach the upper tail of `size`.
        draws = [one(own, seed, CHECKED_ITERATIONS)[0] for own in chosen[:COMPARED]]
        needed = (WARMUP + ITERATIONS * WANTED / np.array(sizes)) / (WARMUP + ITERATIONS)
        compared = {f"{n}[{i}]": draws[i][n] for n in NAMES for i in range(COMPARED)}
        figures = {
            f"Seconds a series for {ITERATIONS:,} iterations (JAGS)": np.mean(seconds),
            "Share of series with an ESS of 400 by then (JAGS)": np.mean(np.array(sizes) >= WANTED),
        }
        return Outcome(LOOPED, figures, compared, float(needed @ seconds))

    return run


CASE = Case(
    title="Real series in one call",
    method=f"""The 500 series of "Real series" are fitted by one call of `ssm.fit` and forecast
        {HORIZON} years on, in float64. Each side has one core. JAGS has the same
        model and priors, and a good start. It loops over {LOOPED} series chosen by a seed, with
        {WARMUP:,} iterations to adapt and {ITERATIONS:,} more. Its time for each is then scaled, up
        or down, to the iterations that an effective sample size of {WANTED} would take. Answers
        are compared with untimed chains of {CHECKED_ITERATIONS:,}. A fit of {FIRST} series compiles
        ours beforehand; anything that compiles later is counted.""",
    unit="series",
    sides=[
        Side("ssm_jax", with_ssm_jax, compiles=False),
        Side("JAGS", with_jags, peers.JAGS, compiles=False),
    ],
    workloads=[Workload("500 series")] if FILE.exists() else [],
    rounds=1,
)
