"""Default fits of real series of counts, alone and in one call, against long runs of HMC."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax.fitting.methods.diagnostics import effective_sample_size
from tests.outside import shared_table

SERIES = 50
# Right code fails once in a hundred, over every quantity of every series.
FALSE_ALARM = 0.01


def gaps(ours, theirs):
    """How many Monte Carlo errors lie between two samples' shares below some quantiles."""
    found = []
    for level in (0.1, 0.5, 0.9):
        below = [each <= np.quantile(theirs, level) for each in (ours, theirs)]
        sizes = np.array([effective_sample_size(each, rank=False) for each in below])
        variance = level * (1 - level) * np.sum(1 / sizes)
        found.append((below[0].mean() - below[1].mean()) / np.sqrt(variance))
    return found


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_the_engine_agrees_with_hmc():
    table = shared_table("data/gpdd.csv")
    chosen = np.random.default_rng(0).choice(table["series"].unique(), SERIES, replace=False)
    model = ssm.Model(ssm.models.Gompertz(), {"count": ssm.models.NegativeBinomial()})
    rows = ssm.Data(table[table["series"].isin(chosen)], "year", site="series")
    apart = ssm.Model(model.process, model.observations, sites="separate")
    batch, found = ssm.fit(apart, rows, keep="final", progress=False, key=0), {}
    for name in chosen:
        own = table[table["series"] == name].set_index("year")[["count"]]
        last = len(years := range(own.index[0], own.index[-1] + 1)) - 1
        # Blank rows at the end change nothing, and let the chains share one compiled program.
        longer = own.reindex(range(years[0], years[0] + (32 if last < 32 else 60)))
        fit = ssm.fit(model, ssm.Data(own.reset_index(), "year"), progress=False, key=0)
        assert fit.method == "importance" and not fit.doubts, name
        chains = ssm.fit(
            fit.model,
            ssm.Data(longer.reset_index(), "year"),
            "hmc",
            draws=2000,
            progress=False,
            key=0,
        )
        for quantity, ours in (fit.params | {"last": fit.final_state}).items():
            theirs = chains.states[:, :, last] if quantity == "last" else chains.params[quantity]
            found[name, quantity] = gaps(ours, theirs)
            among = (batch.params | {"last": batch.final_state})[quantity]
            found[name, quantity] += gaps(among[..., rows.sites.index(str(name))], theirs)
    scores = np.array(list(found.values()))
    print(f"{scores.size} gaps: sd {scores.std():.2f}, largest {np.abs(scores).max():.1f}")
    limit = stats.norm.isf(FALSE_ALARM / 2 / scores.size)
    assert not {key: each for key, each in found.items() if np.abs(each).max() > limit}
    # A series' gaps are correlated, so only the series count as independent.
    assert scores.std() < 1 + 4 / np.sqrt(2 * len(found))


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_float32_agrees_with_float64_on_every_series():
    data = ssm.Data(shared_table("data/gpdd.csv"), "year", site="series", step=1)
    observations = {"count": ssm.models.NegativeBinomial()}
    model, fits = ssm.Model(ssm.models.Gompertz(), observations, sites="separate"), []
    for seed, is_double in enumerate((False, True)):
        with jax.enable_x64(is_double):
            fits.append(ssm.fit(model, data, keep="final", progress=False, key=seed))
    table = fits[0].by_series()
    assert len(table) == 500 and (table["method"] == "importance").all() and not fits[0].doubts
    single, double = (fit.params | {"last": fit.final_state} for fit in fits)
    assert all(draws.dtype == np.float32 for draws in single.values())
    # Each share has the error of the weights, and that of resampling them.
    sizes = np.array([fit.settings["effective_draws"] for fit in fits])
    errors = np.sqrt(np.sum(1 / sizes + 1 / np.prod(fits[0].shape), axis=0))
    scores = np.array(
        [
            ((ours <= np.quantile(double[name], level, axis=(0, 1))).mean(axis=(0, 1)) - level)
            / (errors * np.sqrt(level * (1 - level)))
            for name, ours in single.items()
            for level in (0.1, 0.5, 0.9)
        ]
    )
    print(f"{scores.size} gaps: sd {scores.std():.2f}, largest {np.abs(scores).max():.1f}")
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / scores.size)
    # A bias too small to see in one series would show in their mean.
    assert np.abs(scores.mean(axis=1)).max() < 4 / np.sqrt(len(table))


@pytest.mark.validate
@pytest.mark.parametrize("name", ["1973", "1974"])
def test_every_seed_finds_the_ridge_where_the_error_of_the_counts_vanishes(name):
    table = shared_table("data/gpdd.csv")
    own = table[table["series"].astype(str) == name]
    # A series' seed comes from its name.
    copies = ssm.Data(pd.concat(own.assign(series=n) for n in range(24)), "year", site="series")
    observations = {"count": ssm.models.NegativeBinomial()}
    model = ssm.Model(ssm.models.Gompertz(), observations, sites="separate")
    fit = ssm.fit(model, copies, keep="final", progress=False, key=0)
    shares = np.mean(np.asarray(fit.params["size"]) > 5, axis=(0, 1))
    usual, sizes = np.median(shares), np.array(fit.settings["effective_draws"])
    errors = np.sqrt(usual * (1 - usual) * (1 / sizes + 1 / np.prod(fit.shape)))
    assert usual > 0.05 and (np.abs(shares - usual) < 4.5 * errors).all()
