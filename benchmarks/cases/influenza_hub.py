"""A winter of weekly influenza forecasts for every state, against the hub's baseline."""

import functools
import warnings

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases.real_series import FILE as BESIDE

FILE = BESIDE.with_name("field") / "flusight_admissions.csv"
FITTED_FROM, FIRST_ORIGIN, LAST_ORIGIN, AHEAD = "2025-04-05", "2025-11-15", "2026-04-18", 4
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]


@functools.cache
def admissions():
    """Weeks down, and the 50 states, DC and Puerto Rico across."""
    import pandas as pd

    rows = pd.read_csv(FILE, dtype={"location": str}, parse_dates=["date"])
    return rows.pivot(index="date", columns="location", values="value").drop(columns="US")


def origins():
    return admissions()[FIRST_ORIGIN:LAST_ORIGIN].index


def scored(quantiles: np.ndarray) -> Outcome:
    """From `(levels, origins, locations, weeks)`."""
    table = admissions()
    truth = np.array([table[origin:].iloc[1 : 1 + AHEAD].T for origin in origins()])

    def wis(q: np.ndarray, y: np.ndarray) -> float:
        return np.nanmean(2 * (y - q) * (LEVELS[:, None, None, None] - (y < q)))

    covered = ((quantiles[1] <= truth) & (truth <= quantiles[-2]))[~np.isnan(truth)]
    on_logs = wis(np.log1p(quantiles), np.log1p(truth))
    scores = {"WIS": wis(quantiles, truth), "WIS of the logarithm": on_logs}
    return Outcome(values=scores | {"95% coverage": covered.mean()})


def with_ssm_jax() -> Run:
    import jax.numpy as jnp
    import pandas as pd
    from scipy.ndimage import gaussian_filter1d

    import ssm_jax as ssm
    from ssm_jax import dist

    class Anomaly(ssm.Process):
        sigma: ssm.Scalar

        def initial(self, u):
            return {"now": dist.Normal(0.0, 1.0), "before": dist.Normal(0.0, 1.0)}

        def step(self, x, u):
            growth = 0.65 * (x["now"] - x["before"]) - 0.047 * x["now"]
            return {"now": dist.Normal(x["now"] + growth, self.sigma), "before": x["now"]}

    class Admitted(ssm.Observation):
        size: ssm.Scalar

        def observe(self, x, u):
            return dist.NegativeBinomial2(u["usual"] * jnp.exp(x["now"]), self.size)

    sigma, size = ssm.param(dist.LogNormal(-1.7, 0.3)), ssm.param(dist.LogNormal(4.1, 0.7))
    model = ssm.Model(Anomaly(sigma), {"value": Admitted(size)}, sites="separate")
    table = admissions()
    past, week = table[:FIRST_ORIGIN], np.arange(len(table)) % 52
    by_week = np.log((past + 0.5) / past.mean()).mean(axis=1).groupby(week[: len(past)]).mean()
    season = np.exp(gaussian_filter1d(by_week.to_numpy(), 5, mode="wrap"))[week]
    usual = pd.DataFrame(np.outer(season, past.mean()), table.index, table.columns)
    rows = pd.DataFrame({"value": table.unstack().round(), "usual": usual.unstack()}).reset_index()
    data = ssm.Data(rows[rows["date"] >= FITTED_FROM], time="date", site="location")

    def run(seed: int) -> Outcome:
        options = {"origins": origins(), "horizon": AHEAD, "known": "usual", "progress": False}
        made = ssm.backtest(model, data, **options, key=seed).forecasts.values()
        draws = np.stack([each.draws["value"][:, : len(data.sites)] for each in made], axis=1)
        return scored(np.quantile(draws, LEVELS, axis=0))

    return run


def _for_each(one) -> Outcome:
    """`one(past counts)` gives `(levels, weeks)`."""
    table = admissions()
    found = [[one(table[site][:origin]) for site in table] for origin in origins()]
    return scored(np.maximum(np.moveaxis(found, 2, 0), 0))


def with_baseline() -> Run:
    def run(seed: int) -> Outcome:
        rng = np.random.default_rng(seed)

        def one(y) -> np.ndarray:
            changes = y.diff().dropna().to_numpy()
            paths = rng.choice(np.r_[changes, -changes], (10_000, AHEAD)).cumsum(axis=1)
            return y.dropna().iloc[-1] + np.quantile(paths - np.median(paths, 0), LEVELS, axis=0)

        return _for_each(one)

    return run


def with_auto_ets(on_logs: bool) -> Run:
    from scipy import special
    from statsforecast.models import AutoETS

    def one(y) -> np.ndarray:
        y = y.interpolate(limit_direction="both").to_numpy()
        found = AutoETS().forecast(y=np.log1p(y) if on_logs else y, h=AHEAD, level=[95])
        sd = (found["hi-95"] - found["lo-95"]) / (2 * special.ndtri(0.975))
        quantiles = found["mean"] + sd * special.ndtri(LEVELS)[:, None]
        return np.expm1(quantiles) if on_logs else quantiles

    warnings.simplefilter("ignore")
    return lambda _: _for_each(one)


CASE = Case(
    title="Skill on influenza admissions",
    method=f"""Hospital admissions in the 50 states, DC and Puerto Rico are forecast 1 to {AHEAD}
        weeks ahead from each week of {FIRST_ORIGIN} to {LAST_ORIGIN}, and scored by the weighted
        interval score (WIS); lower is better. The counts are the CDC's **as later revised**, which
        no forecaster had at the time. ssm_jax is the model of `notebooks/influenza_hub.ipynb`, run
        by `ssm.backtest`. Its form and numbers were chosen on the two winters before. The baseline
        is FluSight's random walk, written from its description.""",
    unit="runs",
    sides=[
        Side("ssm_jax", with_ssm_jax, compiles=False),
        Side("The hub's baseline", with_baseline, compiles=False),
        Side("AutoETS", with_auto_ets, peers.STATSFORECAST, {"on_logs": False}, compiles=False),
        Side(
            "AutoETS, on logs",
            with_auto_ets,
            peers.STATSFORECAST,
            {"on_logs": True},
            compiles=False,
        ),
    ],
    workloads=[Workload("2025-26")] if FILE.exists() else [],
    rounds=1,
    is_of_skill=True,
)
