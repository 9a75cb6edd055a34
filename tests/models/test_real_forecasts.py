"""Default forecasts of real series, against the years that came next. `-s` shows the figures."""

import warnings

import jax.numpy as jnp
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.storage.migrations import with_wide_priors
from tests.outside import shared_path, shared_table

pytestmark = pytest.mark.validate
FITTED, AHEAD = 14, 10


def outcome(rows, defaults):
    """What the first years of one series say of its next ones."""
    first = rows["year"].min()
    counts = rows.set_index("year")["count"].reindex(range(first, first + FITTED + AHEAD))
    model = ssm.Model(models.Gompertz(), {"count": models.NegativeBinomial()})
    data, later = ssm.Data(counts[:FITTED].reset_index(), time="year"), counts[FITTED:].dropna()
    if defaults == "wide":
        model = with_wide_priors(model, data)
    ahead = {"horizon": AHEAD, "progress": False, "key": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = ssm.fit(model, data, chains=4, draws=500, progress=False, key=0)
        seen = ssm.forecast(fit, stream="count", draws=4000, **ahead).summary().loc[later.index]
        found = {"later": len(later), "covered": later.between(seen["q025"], seen["q975"]).sum()}
        found |= {"handed_over": fit.method != "importance", "in_doubt": bool(fit.doubts)}
        caught.clear()
        state = ssm.forecast(fit, **ahead).summary()
        if defaults == "informed":
            parts = ssm.partition(fit, quantity=jnp.log, draws=4000, **ahead)
            found["together"] = (1 - parts.shares[list(parts.sources)].sum(axis=1)).max()
        found["warned"] = any("Go by the median" in str(each.message) for each in caught)
    found["reach"] = state["q975"].max() / max(counts[:FITTED].max(), 1)
    return found | {"skew": (state["mean"] / state["q50"]).max()}


def coverage(outcomes):
    return outcomes["covered"].sum() / outcomes["later"].sum()


def judge(new, old):
    """The outcomes under the informed priors, and those of some series under the wide ones."""
    tame, same = (new["skew"] < 20) & (new["together"] < 0.6), new.loc[old.index]
    for name, table in {"informed": new, "informed, same series": same, "wide": old}.items():
        print(
            f"{name}: {len(table)} series, in reach {(table['reach'] < 1000).mean():.1%}, mean "
            f"near median {(table['skew'] < 20).mean():.1%}, covered {coverage(table):.1%} of "
            f"{table['later'].sum()}, handed over {table['handed_over'].sum()}, in doubt "
            f"{table['in_doubt'].sum()}"
        )
    print(f"Tame {tame.mean():.1%}; {new['warned'][~tame].sum()} of the other {(~tame).sum()} warn")
    assert (new["reach"] < 1000).mean() >= 0.99
    assert tame.mean() >= 0.9
    assert new["warned"][~tame].all()
    assert coverage(same) >= coverage(old)


def test_short_series_get_sensible_forecasts():
    series = [rows for _, rows in shared_table("data/gpdd.csv").groupby("series")]
    judge(*(pd.DataFrame(outcome(rows, d) for rows in series) for d in ("informed", "wide")))


def test_a_seasonal_trend_beats_persistence_over_a_winter_of_influenza():
    table = ssm.read_table(shared_path("data/field/flusight_admissions.csv"))
    data = ssm.Data(table[table["location"] == "US"], time="date")
    model = ssm.Model(models.Trend(season=52.18), {"value": models.NegativeBinomial()})
    origins = pd.date_range("2025-11-01", "2026-03-28", freq="7D")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.ReliabilityWarning)
        scores = ssm.backtest(model, data, origins=origins, horizon=4, progress=False, key=0).scores
    means = scores.groupby("forecaster")[["crps", "covered_95"]].mean()
    print(means)
    assert means.loc["model", "crps"] < means.loc["persistence", "crps"]
    assert means.loc["model", "covered_95"] >= 0.85
