"""The 500 real series of counts in one call, against a loop over JAGS and a yardstick."""

import importlib.util
import sys
import time
import warnings

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, clocks, peers
from benchmarks.cases.real_series import FILE, on_one_core

HORIZON, WANTED, COMPARED, LOOPED, SERIES, YEARS = 5, 400, 3, 10, 500, 32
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

    def run(seed: int) -> Outcome:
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

    return run


def last_years(series: int, method: str):
    """The fit of the first so many series, as a function of a seed, and its seconds."""
    on_one_core()
    import pandas as pd

    import ssm_jax as ssm

    rows = pd.read_csv(FILE)
    rows = rows[rows["year"] > rows.groupby("series")["year"].transform("max") - YEARS]
    rows = rows[rows["series"].isin(np.unique(rows["series"])[:series])]
    streams = {"count": ssm.models.NegativeBinomial()}
    model = ssm.Model(ssm.models.Gompertz(), streams, sites="separate")
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def timed(seed: int):
        start = time.perf_counter()
        data = ssm.Data(rows, time="year", site="series")
        fit = ssm.fit(model, data, method, keep="final", progress=False, key=seed)
        return fit, time.perf_counter() - start

    return timed


def with_last_years(series: int) -> Run:
    timed = last_years(series, "auto")

    def run(seed: int) -> Outcome:
        fit, seconds = timed(seed)
        found = fit.by_series()
        figures = {
            f"Share of series with an ESS of {WANTED} (ssm_jax)": np.mean(found["ess"] >= WANTED),
            "Share handed over to chains (ssm_jax)": np.mean(found["method"] != "importance"),
        }
        return Outcome(series, figures, seconds=seconds)

    return run


def with_the_host(series: int) -> Run:
    timed = last_years(series, "importance")
    timed(0)

    def run(_: int) -> Outcome:
        # The same seed needs no new program.
        with clocks.in_programs() as inside:
            seconds = timed(0)[1]
        outside = 1e3 * (seconds - sum(inside)) / series
        return Outcome(series, {"Milliseconds a series outside programs": outside}, seconds=seconds)

    return run


def with_the_yardstick(series: int) -> Run:
    on_one_core()
    import jax

    sys.dont_write_bytecode = True
    path = peers.shared("prototypes/device_engine.py")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    model, tables = script.Gompertz(), script.real_series(series, YEARS)
    each = jax.jit(lambda *items: jax.lax.map(lambda item: script.posterior(model, *item), items))

    def run(seed: int) -> Outcome:
        start, keys = time.perf_counter(), jax.random.split(jax.random.key(seed), series)
        log_weights = jax.block_until_ready(each(keys, tables))[2]
        seconds = time.perf_counter() - start
        share = np.mean(np.asarray(script.effective(log_weights)) >= WANTED)
        figures = {f"Share of series with an ESS of {WANTED} (Yardstick)": share}
        return Outcome(series, figures, seconds=seconds)

    return run


def with_jags() -> Run:
    from benchmarks import jags
    from ssm_jax.fitting.methods.diagnostics import effective_sample_size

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


WORKLOADS = [
    Workload(f"{SERIES} series"),
    Workload(
        f"last {YEARS} years",
        {"series": SERIES},
        float64=False,
        sides=[
            Side("ssm_jax", with_last_years, nets_compilation=True),
            Side("Yardstick", with_the_yardstick, rival=False),
        ],
        has_answers=False,
    ),
    Workload(
        "the host's own work",
        {"series": SERIES},
        float64=False,
        sides=[Side("ssm_jax", with_the_host, compiles=False)],
    ),
]

CASE = Case(
    title="Real series in one call",
    method=f"""The 500 series of "Real series" are fitted by one call of `ssm.fit` and forecast
        {HORIZON} years on, in float64. Each side has one core. JAGS has the same
        model and priors, and a good start. It loops over {LOOPED} series chosen by a seed, with
        {WARMUP:,} iterations to adapt and {ITERATIONS:,} more. Its time for each is then scaled, up
        or down, to the iterations that an effective sample size of {WANTED} would take. Answers
        are compared with untimed chains of {CHECKED_ITERATIONS:,}. Our compilation is left out.
        The last {YEARS} years of each series are fitted in float32 with `keep="final"`, and not
        forecast. The yardstick is a script that tempers and weighs in one program, written by hand
        for one such model with normal priors. It makes one try, pads shorter series to {YEARS}
        rows, and gives the effective size of its weights; ours is that of `by_series`. The host's
        own work is the time outside compiled programs in that fit, by `"importance"`, from the
        DataFrame to the `Fit`.""",
    unit="series",
    sides=[
        Side("ssm_jax", with_ssm_jax, compiles=False, nets_compilation=True),
        Side("JAGS", with_jags, peers.JAGS, compiles=False),
    ],
    workloads=WORKLOADS if FILE.exists() else [],
    rounds=1,
)
