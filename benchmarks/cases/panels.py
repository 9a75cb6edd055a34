"""Skill and CPU time on five public panels, against statsforecast's AutoETS."""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases.real_series import FILE

FOLDER: Path = FILE.parent / "panels"
# Each panel's file, season and rows held out.
PANELS = {
    "Yearly": ("m3_yearly", 1, 6),
    "Quarterly": ("m3_quarterly", 4, 8),
    "Monthly": ("m3_monthly", 12, 18),
    "Hospital": ("hospital", 12, 12),
    "Car parts": ("car_parts", 12, 12),
}
LEVELS = np.arange(1, 10) / 10


def loss(truth: np.ndarray, quantiles: np.ndarray) -> float:
    """The weighted quantile loss, for quantiles `(series, rows, levels)`."""
    error = truth[..., None] - quantiles
    pinball = np.maximum(LEVELS * error, (LEVELS - 1) * error)
    return 2 * np.nansum(pinball) / len(LEVELS) / np.nansum(abs(truth))


def each_series(past) -> Iterator:
    return (y for _, y in past.groupby("series", sort=False)["y"])


def scored(quantiles_of: Callable) -> Outcome:
    import pandas as pd

    losses, ratios, coverages = {}, [], []
    for label, (name, season, ahead) in PANELS.items():
        table = pd.read_csv(FOLDER / f"{name}.csv.gz")
        is_past = table.groupby("series").cumcount(ascending=False) >= ahead
        past, truth = table[is_past], table.loc[~is_past, "y"].to_numpy().reshape(-1, ahead)
        found = quantiles_of(past, season, ahead)
        naive = np.array([np.resize(y.ffill()[-season:], ahead) for y in each_series(past)])
        losses[label] = loss(truth, found)
        ratios.append(losses[label] / loss(truth, naive[..., None]))
        is_inside = (found[..., 0] <= truth) & (truth <= found[..., -1])
        coverages.append(is_inside[~np.isnan(truth)].mean())
    summary = {"Overall": np.exp(np.log(ratios).mean()), "80% coverage": np.mean(coverages)}
    return Outcome(values=losses | summary | {"CPU-s": time.process_time()})


def with_ssm_jax() -> Run:
    import ssm_jax as ssm

    def quantiles_of(past, season: int, ahead: int) -> np.ndarray:
        data = ssm.Data(past, "t", site="series")
        model = ssm.models.automatic(data, season=season)
        fit = ssm.fit(model, data, keep="final", progress=False, key=0)
        future = ssm.forecast(fit, horizon=ahead, origin="own", progress=False, key=1)
        table = future.quantiles([0.001, *LEVELS, 0.999]).to_numpy()
        means = future.summary()["mean"].to_numpy()
        if not ((table[:, 0] <= means) & (means <= table[:, -1])).all():
            raise AssertionError("A series failed, or its mean is outside its own range.")
        return table[:, 1:-1].reshape(-1, ahead, len(LEVELS))

    warnings.simplefilter("ignore", ssm.ReliabilityWarning)
    return lambda _: scored(quantiles_of)


def with_statsforecast() -> Run:
    from statsforecast.models import AutoETS

    names = [f"lo-{n}" for n in (80, 60, 40, 20)] + ["mean"] + [f"hi-{n}" for n in (20, 40, 60, 80)]

    def one(y, season: int, ahead: int) -> np.ndarray:
        filled = y.interpolate(limit_direction="both").to_numpy(float)
        found = AutoETS(season_length=season).forecast(y=filled, h=ahead, level=[20, 40, 60, 80])
        return np.maximum(np.column_stack([found[name] for name in names]), 0)

    warnings.simplefilter("ignore")
    return lambda _: scored(lambda past, *how: np.array([one(y, *how) for y in each_series(past)]))


ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
CASE = Case(
    title="Skill on five panels",
    method="""The last 6 to 18 rows are held out from each of 6,270 series: those of the M3
        competition (Makridakis & Hibon 2000), and the hospital and car parts panels of Hyndman,
        Koehler, Ord & Snyder (2008). The score is the weighted quantile loss at the levels 0.1 to
        0.9; lower is better. Overall is the geometric mean of its ratio to the seasonal naive
        forecast's. ssm_jax is `models.automatic` on its defaults, in float32, told only the
        season. Its priors were chosen on earlier rows of these panels. AutoETS has its gaps filled
        by lines and its quantiles cut off at 0. CPU-s is the whole of a new process, with imports,
        and with compilation from an empty cache.""",
    unit="runs",
    sides=[
        Side("ssm_jax", with_ssm_jax, compiles=False, env=ONE_THREAD),
        Side("AutoETS", with_statsforecast, peers.STATSFORECAST, compiles=False, env=ONE_THREAD),
    ],
    workloads=[Workload("Five panels", float64=False)] if FOLDER.exists() else [],
    rounds=1,
    is_of_skill=True,
)
