"""Forecasts of the last five years of 500 real series, against statsforecast's."""

import functools
import warnings

import numpy as np
from scipy import special

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases.real_series import FILE

AHEAD, DRAWS = 5, 4000


@functools.cache
def split():
    """The earlier rows, and the later counts as `(series, years)`. Absent years are blank."""
    import pandas as pd

    each = {
        name: rows.set_index("year")["count"].reindex(range(rows.year.min(), rows.year.max() + 1))
        for name, rows in pd.read_csv(FILE).groupby("series")
    }
    earlier = pd.concat({name: y.iloc[:-AHEAD] for name, y in each.items()}, names=["series"])
    return earlier.reset_index(), np.array([y.iloc[-AHEAD:] for y in each.values()])


def scored(logs: np.ndarray) -> dict[str, float]:
    """From draws of `log(1 + count)`, as `(draws, series, years)`."""
    truth, ordered = np.log1p(split()[1]), np.sort(logs, axis=0)
    ranks = (2 * np.arange(DRAWS) - DRAWS + 1) / DRAWS**2
    crps = np.abs(ordered - truth).mean(axis=0) - np.tensordot(ranks, ordered, 1)
    low, high = np.quantile(ordered, [0.025, 0.975], axis=0)
    covered = ((low <= truth) & (truth <= high))[~np.isnan(truth)]
    halves = {"One half": crps[::2], "The other": crps[1::2]}
    means = {name: np.nanmean(each) for name, each in {"CRPS": crps, **halves}.items()}
    return means | {"95% coverage": covered.mean()}


def with_ssm_jax() -> Run:
    import ssm_jax as ssm

    model = ssm.Model(
        ssm.models.Trend(), {"count": ssm.models.NegativeBinomial()}, sites="separate"
    )
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        data = ssm.Data(split()[0], time="year", site="series")
        fit = ssm.fit(model, data, keep="final", progress=False, key=seed)
        ahead = {"horizon": AHEAD, "stream": "count", "origin": "own", "draws": DRAWS}
        own, learned = (
            scored(np.log1p(ssm.forecast(each, **ahead, progress=False, key=seed).draws))
            for each in (fit, fit.with_learned_prior(key=seed))
        )
        more = {f"{name}, learned prior": learned[name] for name in ("CRPS", "95% coverage")}
        return Outcome(values=own | more)

    return run


def with_automatic() -> Run:
    import ssm_jax as ssm

    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        data, how = (
            ssm.Data(split()[0], time="year", site="series"),
            {"progress": False, "key": seed},
        )
        fit = ssm.fit(ssm.models.automatic(data), data, keep="final", **how)
        future = ssm.forecast(fit, horizon=AHEAD, origin="own", draws=DRAWS, **how)
        return Outcome(values=scored(np.log1p(future.draws)))

    return run


def with_statsforecast(name: str) -> Run:
    from statsforecast import models

    def one(y) -> np.ndarray:
        logs = np.log1p(y).interpolate(limit_direction="both").to_numpy()
        found = getattr(models, name)().forecast(y=logs, h=AHEAD, level=[95])
        sd = (np.asarray(found["hi-95"]) - np.asarray(found["lo-95"])) / (2 * special.ndtri(0.975))
        z = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)[:, None]
        return np.maximum(np.asarray(found["mean"]) + sd * z, 0)

    warnings.simplefilter("ignore")
    each = split()[0].groupby("series")["count"]
    return lambda _: Outcome(values=scored(np.stack([one(y) for _, y in each], axis=1)))


CASE = Case(
    title="Skill on real series",
    method=f"""The last {AHEAD} years of each of the 500 series are held out, and scored by the CRPS
        of `log(1 + count)`; lower is better. `Trend` has negative binomial error, on its defaults
        and then with `Fit.with_learned_prior`. Its priors and those of `models.automatic` were
        chosen with half of these series in view; the two halves shown are alternate series.
        statsforecast is given that logarithm, with gaps filled by lines, and its normal forecasts
        are cut off at 0.""",
    unit="runs",
    sides=[
        Side("Trend", with_ssm_jax, compiles=False),
        Side("models.automatic", with_automatic, compiles=False),
        *(
            Side(name, with_statsforecast, peers.STATSFORECAST, {"name": name}, compiles=False)
            for name in ("AutoETS", "AutoARIMA", "AutoTheta", "Naive")
        ),
    ],
    workloads=[Workload("500 series")] if FILE.exists() else [],
    rounds=1,
    is_of_skill=True,
)
