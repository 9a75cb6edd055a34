"""The SMC samplers and updates, on default settings, against long JAGS runs and against PMMH."""

import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.fitting.result import summarise
from tests import cases
from tests.outside import assert_agrees, by_row, reference, shared_table

pytestmark = pytest.mark.validate


def by_both_methods(model, data):
    fits = [ssm.fit(model, data, method, progress=False, key=0) for method in ("smc", "smc2")]
    gap = ssm.compare(dict(zip("ab", fits, strict=True))).iloc[1]
    assert -gap["log_bayes_factor"] < 4 * gap["log_bayes_factor_se"] < 1.5
    return fits


def test_the_bison_posterior():
    for fit in by_both_methods(*cases.bison()[:2]):
        assert_agrees(fit.params | by_row("z", fit.states), reference("bison_jags.csv"))


def test_the_ricker_poisson_posterior():
    for fit in by_both_methods(*cases.ricker_poisson()):
        draws = fit.params | {"sigma_sq": np.exp(2 * fit.params["log_sigma"])}
        del draws["log_sigma"]
        assert_agrees(
            draws | by_row("x", fit.states, first=2), reference("ricker_poisson_jags.csv")
        )


def test_the_bison_updated_year_by_year():
    model, data, _ = cases.bison()
    fit = ssm.fit(model, data.until(2000), progress=False, key=0)
    for year in range(2001, 2011):
        fit = fit.update(data.until(year), progress=False, key=year)
    assert_agrees(fit.params | by_row("z", fit.states), reference("bison_jags.csv"))


def test_the_boarding_school_flu_by_pmmh_and_smc2():
    flu = models.SIR(
        transmission_rate=ssm.param(dist.LogNormal(0.5, 0.5)),
        recovery_rate=ssm.param(dist.LogNormal(-0.7, 0.5)),
        population=763,
        infected=1,
        substeps=4,
    )
    model = ssm.Model(flu, {"in_bed": models.NegativeBinomial(size=10, of="I")})
    data = ssm.Data(shared_table("data/boarding_school_flu.csv"), time="day")
    pmmh, smc2 = (ssm.fit(model, data, m, progress=False, key=0) for m in ("pmmh", "smc2"))

    def watched(fit):
        return fit.params | {"peak": fit.states["I"][..., 5], "escaped": fit.final_state["S"]}

    expected = summarise(watched(pmmh))
    assert_agrees(watched(smc2), expected)
