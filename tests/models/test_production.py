import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import ssm_jax as ssm
from ssm_jax import models
from tests.cases import series
from tests.models.helpers import noise_free, row

SHAPES = st.sampled_from([1.0, 1.0005, 0.9985, 2.0]) | st.floats(0.3, 5)


def surplus(biomass, r, K, shape):
    if abs(shape - 1) < 1e-7:
        return -r * biomass * np.log(biomass / K)
    return r / (shape - 1) * biomass * (1 - (biomass / K) ** (shape - 1))


@given(st.floats(0.05, 0.8), st.floats(10, 1e6), SHAPES)
def test_msy_is_the_top_of_the_curve_and_holds_the_stock_steady(r, K, shape):
    stock = models.SurplusProduction("catch", r=r, K=K, shape=shape, sigma=0.1)
    points = jax.tree.map(float, stock.reference_points())
    top = optimize.minimize_scalar(
        lambda p: -surplus(p * K, r, K, shape), bounds=(0.01, 1), options={"xatol": 1e-9}
    )
    found = [points["MSY"], points["B_MSY"], points["F_MSY"]]
    np.testing.assert_allclose(found, [-top.fun, top.x * K, -top.fun / top.x / K], rtol=1e-3)
    x = {"abundance": np.float64(points["B_MSY"]), "log_B_MSY": np.log(points["B_MSY"])}
    after = noise_free(stock, x, row(before={"catch": points["MSY"]}, catch=2 * points["MSY"]))
    assert stock.status(after) == pytest.approx({"B_over_BMSY": 1, "F_over_FMSY": 2})


@pytest.mark.slow
def test_the_likelihood_is_that_of_a_sum_over_a_grid():
    catch, y = np.array([20.0, 35, 5, 10]), np.array([np.nan, 3.1, 2.0, np.nan])
    other, cv = np.array([800.0, np.nan, 390, 450]), np.array([0.1, np.nan, 0.3, 0.2])
    stock = models.SurplusProduction("catch", r=0.4, K=100, sigma=0.15, depletion=0.9)
    indices = {
        "y": models.StockIndex(0.2, level=2.0),
        "other": models.StockIndex(0.1, level=400.0, cv_column="cv"),
    }
    data = series(catch=catch, y=y, other=other, cv=cv)
    found = ssm.particle_filter(ssm.Model(stock, indices), data, num_particles=40_000, key=0)

    grid, width = np.linspace(-4, 1, 1500, retstep=True)
    mass, p = stats.norm.pdf(grid, np.log(0.9), 0.15) * width, np.exp(grid)
    for t in range(4):
        for value, level, sd in [(y[t], 2, 0.2), (other[t], 400, np.hypot(0.1, cv[t]))]:
            mass = mass * (1 if np.isnan(value) else stats.lognorm.pdf(value, sd, 0, 2 * level * p))
        centre = np.log(np.maximum(p + 0.4 * p * (1 - p) - catch[t] / 100, 1e-3))
        total, mass = mass.sum(), stats.norm.pdf(grid[:, None], centre, 0.15) @ mass * width
    # Three rows keep about half of the particles each, so the sd is about 0.01.
    assert found.log_likelihood == pytest.approx(np.log(total), abs=0.04)


def test_default_priors_follow_the_units():
    def priors(tonnes, hooks):
        data = series(catch=np.array([1.0, 5, 3]) * tonnes, y=np.array([4.0, 3, 2]) * hooks)
        model = ssm.Model(models.SurplusProduction("catch"), {"y": models.StockIndex()})
        return {e.name: float(e.prior.loc) for e in model.with_defaults(data).space.entries}

    small, large = priors(1, 1), priors(1000, 7)
    moved = {name: np.exp(large[name] - small[name]) for name in small}
    assert moved == pytest.approx({"r": 1, "K": 1000, "sigma": 1, "sigma_obs": 1, "level": 7})


@pytest.mark.parametrize(
    ("catch", "words"),
    [([1, -2, 3], "is -2 at"), ([1, np.nan, 3], "'catch' is blank at"), ([0, 0, 0], "No catch")],
)
def test_bad_catches_are_refused(catch, words):
    model = ssm.Model(models.SurplusProduction("catch"), {"y": models.StockIndex()})
    with pytest.raises(ssm.DataError, match=words):
        ssm.fit(model, series(catch=catch, y=[3, 2, 1]), key=0)


def test_an_index_needs_a_stock():
    with pytest.raises(ssm.ModelError, match="observes a SurplusProduction"):
        ssm.fit(ssm.Model(models.Ricker(), {"y": models.StockIndex()}), series(y=[3, 2]), key=0)
