"""Targets on which healthy weights could hide a wrong answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.fitting.methods.diagnostics import effective_sample_size
from tests import cases
from tests.fitting.independent.test_series import panel
from tests.samplers.importance import grids
from tests.samplers.importance.grids import Axis, assert_right
from tests.samplers.importance.targets import SIGMA, TARGETS, A, by_quadrature, counted, usual

pytestmark = pytest.mark.validate
SEEDS, DEFAULT_SEEDS = 300, 3


def alone(target, method, seeds, **sizes):
    """For each seed, the draws, the evidence with its error, and whether there is a doubt."""
    for seed in range(seeds):
        data = cases.series(y=target.y)
        fit = ssm.fit(target.model, data, method, **sizes, progress=False, key=seed)
        evidence = fit.log_evidence, fit.log_evidence_se
        yield fit.params | {"last": fit.final_state}, evidence, bool(fit.doubts)


def in_a_batch(target, method, seeds, **sizes):
    """The same from copies of the series, which draw by their names."""
    model = ssm.Model(target.model.process, target.model.observations, sites="separate")
    data = panel(dict.fromkeys(range(seeds), target.y))
    fit = ssm.fit(model, data, method, **sizes, keep="final", progress=False, key=0)
    errors, drawn = (
        fit.settings["series"]["log_evidence_se"],
        fit.params | {"last": fit.final_state},
    )
    for place, (name, row) in enumerate(fit.by_series().iterrows()):
        has_evidence = np.isfinite(row["log_evidence"])
        evidence = (row["log_evidence"], errors[name]) if has_evidence else (None, None)
        yield {n: x[..., place] for n, x in drawn.items()}, evidence, bool(row["doubt"])


def errors_of(target, drawn, evidence):
    """By name, each estimate's error, its standard error, and what the grid's coarseness allows."""
    found = {}
    for name, (parameter, edge, expected) in target.probabilities.items():
        below = drawn[parameter] < edge
        size = np.nan_to_num(effective_sample_size(below, rank=False), nan=below.size)
        error = np.sqrt(expected * (1 - expected) / size)
        found[name] = below.mean() - expected, error, grids.COARSENESS[0]
    if evidence[0] is not None:
        found["evidence"] = evidence[0] - target.log_evidence, evidence[1], grids.COARSENESS[1]
    return pd.DataFrame(found, ["gap", "error", "allowed"]).T


@pytest.mark.parametrize("fits", [alone, in_a_batch])
@pytest.mark.parametrize("name", TARGETS)
def test_the_default_is_right_and_has_no_doubt(name, fits):
    target, sizes = TARGETS[name](), {} if fits is alone else {"draws": 2000}
    for drawn, evidence, is_doubted in fits(target, "auto", DEFAULT_SEEDS, **sizes):
        table = errors_of(target, drawn, evidence)
        assert not is_doubted
        assert (table["gap"].abs() < 4 * table["error"] + table["allowed"]).all(), table


@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
@pytest.mark.parametrize("fits", [alone, in_a_batch])
@pytest.mark.parametrize("name", TARGETS)
def test_no_seed_is_wrong_without_a_doubt(name, fits, float32):
    """In the precision that users have by default. The test above has the other."""
    target = TARGETS[name]()
    every = fits(target, "importance", SEEDS, chains=4, draws=500)
    tables = [errors_of(target, *found) for *found, is_doubted in every if not is_doubted]
    print(f"{name}, {fits.__name__}: {len(tables)} of {SEEDS} have no doubt", end="")
    if not tables:
        return
    table = pd.concat(tables)
    scores = (table["gap"].abs() - table["allowed"]) / table["error"]
    pooled = table.groupby(level=0)
    error = pooled["error"].apply(np.linalg.norm) / pooled.size()
    bias = (pooled["gap"].mean().abs() - pooled["allowed"].mean()) / error
    print(f"; worst {scores.max():.1f} se, and pooled {bias.max():.1f} se")
    # Each estimate alone has the chance of a false alarm that 4 se give, shared among the seeds.
    assert scores.max() < stats.norm.isf(stats.norm.sf(4) / SEEDS), scores.nlargest(5)
    assert bias.max() < 4, pooled["gap"].mean()


def test_two_thousand_rows():
    y, x = np.random.default_rng(0).poisson(np.exp(cases.ar1_path(2000))), np.linspace(-3, 5, 81)
    a, sigma = (
        Axis(np.linspace(0.22, 0.36, 29), A.prior),
        Axis(np.linspace(0.42, 0.58, 33), SIGMA.prior),
    )
    exact, _ = by_quadrature(counted(y, x), x, a, sigma)
    fit = ssm.fit(usual(cases.Census()), cases.series(y=y), progress=False, key=0)
    print(fit.method, fit.settings)
    assert_right(fit, exact, a=a, sigma=sigma)


@pytest.mark.parametrize("method", ["auto", "importance"])
def test_forty_parameters(method):
    """Each of 39 sites has its own drift. Given sigma they are independent."""
    rng, x = np.random.default_rng(0), np.linspace(-9, 8, 171)
    paths = [cases.ar1_path(8, seed) + rng.normal(0, 0.7) for seed in range(39)]
    y, sigma = rng.poisson(np.exp(paths)), Axis(np.linspace(0.2, 0.9, 57), SIGMA.prior)
    a = Axis(np.linspace(-2, 2, 101), A.prior)
    exact, _ = by_quadrature(counted(y, x), x, a, sigma)
    exact = exact + np.log(a.masses)[:, None, None]
    by_site = special.logsumexp(exact, axis=0)
    terms = by_site.sum(axis=1) + np.log(sigma.masses)

    drift = ssm.param(dist.Normal(0.3, 0.5), sites="separate")
    process = cases.AR1(a=drift, sigma=ssm.param(dist.Gamma(4.0, 8.0)))
    site, time = np.divmod(np.arange(y.size), 8)
    data = ssm.Data(pd.DataFrame({"site": site, "t": time, "y": y.ravel()}), "t", site="site")
    fit = ssm.fit(ssm.Model(process, {"y": cases.Census()}), data, method, progress=False, key=0)
    print(fit.method, fit.settings)
    assert not fit.doubts
    grids.assert_marginal(fit.params["sigma"], sigma, special.softmax(terms), "sigma")
    masses = np.einsum("asn,s->na", np.exp(exact - by_site), special.softmax(terms))
    for site in range(0, 39, 5):
        grids.assert_marginal(fit.params["a"][..., site], a, masses[site], f"a[{site}]")
    if method == "importance":
        gap = abs(fit.log_evidence - special.logsumexp(terms))
        assert gap < 4 * fit.log_evidence_se + grids.COARSENESS[1] < 0.5
