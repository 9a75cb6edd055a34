"""Results made by hand, so that nothing here needs a sampler."""

import dataclasses

import numpy as np
import pandas as pd

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.checks.backtesting import Backtest
from ssm_jax.core.labels import Axes
from tests.cases import AR1, Noisy

# Markup to a browser, broken maths to Matplotlib, and a formula to a spreadsheet.
ODD = '=<b>$\\no{x$ & "y"</b>'
YEARS, DRAWS = np.arange(1991, 2011), 400


def with_states(model, data, params, states):
    """A fit of one chain, from paths `(draws, [sites,] rows)`."""
    fit = ssm.Fit.from_draws(model, data, params=params, final_state=states[..., -1])
    return dataclasses.replace(fit, states=states[None])


def fit(column=ODD):
    """The exact smoothing distribution of an AR(1), with a parameter that hardly varies."""
    rng, rows = np.random.default_rng(0), len(YEARS)
    loading = np.tril(0.7 ** np.subtract.outer(YEARS, YEARS)) * np.r_[0.8, [0.5] * (rows - 1)]
    y = 1 + loading @ rng.normal(size=rows) + 0.6 * rng.normal(size=rows)
    covariance = np.linalg.inv(np.linalg.inv(loading @ loading.T) + np.eye(rows) / 0.36)
    states = rng.multivariate_normal(1 + covariance @ (y - 1) / 0.36, covariance, DRAWS)
    model = ssm.Model(AR1(a=ssm.param(dist.Normal(0.3, 0.05))), {column: Noisy()})
    data = ssm.Data({"year": YEARS, column: y}, time="year")
    return with_states(model, data, {"a": rng.normal(0.3, 0.05, DRAWS)}, states)


def forecast(draws, times=None):
    times = pd.Index(2011 + np.arange(draws.shape[1]) if times is None else times, name="year")
    return ssm.Forecast(draws, Axes(times, np.ones(len(times), bool)))


def partition(shares, times=None):
    table = pd.DataFrame(shares, times).rename_axis("year")
    sources = tuple(name for name in table if ":" not in name)
    return ssm.Partition(
        table, table.sum(axis=1), table, None, 0 * table, 0 * table, sources, "nested"
    )


def scenarios(**goals):
    walk = 100 + 10 * np.random.default_rng(0).normal(size=(20_000, 4)).cumsum(axis=1)
    return ssm.Scenarios({"no action": forecast(walk), ODD: forecast(walk - 25)}, goals)


def sweep():
    table = pd.DataFrame({"probability": [0.2, 0.6, 0.93, 0.99], "mcse": 0.01}, [0, 10, 20, 30])
    return ssm.Sweep(table.rename_axis("cull"), ssm.Goal(below=90), 0.9, scenarios())


def backtest(fit):
    (column,), rows = fit.model.streams, []
    y = pd.Series(fit.data[column], YEARS)
    for year in YEARS[10:]:
        middles = {"model": 0.5 + 0.5 * y[year - 1], "persistence": y[year - 1], "climatology": 1}
        for (who, middle), crps in zip(middles.items(), (0.3, 0.4, 0.25), strict=True):
            gaps = {"q025": -1, "q25": -0.4, "q50": 0, "q75": 0.4, "q975": 1}
            case = {"variable": column, "origin": year - 1, "time": year, "horizon": 1}
            miss = abs(y[year] - middle)
            scores = {
                "crps": crps,
                "log_score": 1.0,
                "covered_50": miss < 0.4,
                "covered_95": miss < 1,
            }
            quantiles = {name: middle + gap for name, gap in gaps.items()}
            rows.append(case | {"forecaster": who, "observed": y[year]} | quantiles | scores)
    return Backtest(pd.DataFrame(rows), {}, fit, ())


def cloned(fit):
    rows = []
    for k in (1, 2, 4, 8):
        rows += [
            (k, "variance", "a", 1.1 ** (k > 1) / k, 1 / k),
            (k, "variance", f"_{ODD}", 1.0, 1 / k),
        ]
        rows += [(k, "largest_eigenvalue", "", k**-0.1, 1 / k)]
        rows += [(k, "mean_squared_error", "", 0.2 / k, None), (k, "r_squared", "", 0.05 / k, None)]
    table = pd.DataFrame(rows, columns=["clones", "statistic", "parameter", "value", "expected"])
    found = {
        "cloning": table.to_dict("list"),
        "summary": {"parameter": ["a"], "estimate": [0.3], "se": [np.nan], "note": ["boundary"]},
        "log_likelihood": -20.0,
        "log_likelihood_se": 0.0,
        "position": [0.3],
    }
    fields = vars(fit) | {"method": "cloning", "settings": {"maximum": found}}
    return ssm.MaximumLikelihood(**fields)
