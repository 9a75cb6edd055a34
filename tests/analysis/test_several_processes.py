"""Several of `process`: their weights, and the forecast from their average."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ssm_jax as ssm
from ssm_jax.analysis import weighing
from ssm_jax.checks.backtesting import Backtest

COUNTS = [9, 17, 30, 62, 110, 190, 290, 395, 440, 490, 520, 480, 505, 515, 470, 500]
CULTURE = pd.DataFrame({"day": range(1, 17), "n": COUNTS, "flask": "a"})
OPTIONS = {"time": "day", "count": "n", "horizon": 3, "process": ["gompertz", "ricker"]}


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"process": ["ricker", "rickre"]}, "is unknown"),
        ({"process": ["ricker", "auto"]}, "goes alone"),
        ({"site": "flask"}, "weighed on one series"),
        ({"method": "if2"}, "need Bayesian fits"),
        ({"process": ["trend", "ricker"], "season": 4}, "alone"),
    ],
)
def test_what_cannot_be_weighed_is_refused_before_any_fit(change, said):
    with pytest.raises(ValueError, match=said):
        ssm.Analysis(CULTURE, **OPTIONS | change)


def test_a_prior_goes_to_the_processes_that_have_its_parameter():
    options = OPTIONS | {"process": ["gompertz", "exponential"], "prior": {"b": -0.2, "sigma": 0.1}}
    (spec,) = ssm.Analysis(CULTURE, **options)._specs
    gompertz, exponential = (each.model.process for each in spec.rivals.values())
    assert (gompertz.b, gompertz.sigma, exponential.sigma) == (-0.2, 0.1, 0.1)
    assert [each.questions.origins for each in spec.rivals.values()] == [[11]] * 2


def test_without_every_evidence_the_weights_are_by_stacking():
    def backtest(densities):
        cases = {"time": [1, 2, 3], "forecaster": "model", "observed": 0.0}
        return Backtest(pd.DataFrame(cases | {"log_score": -np.log(densities)}), {}, None, ())

    tests = {"a": backtest([1, 1, 1e-12]), "b": backtest([1e-12, 1e-12, 1])}
    basis, weights = weighing._weights(pd.Series([-3.0, np.nan]), tests)
    assert basis == "stacking"
    np.testing.assert_allclose(weights, [2 / 3, 1 / 3], atol=1e-6)


@pytest.mark.validate
def test_the_forecast_is_the_mixture_of_the_saved_fits_by_their_evidence(tmp_path):
    asked = {"goals": ssm.Goal(below=550), "scenarios": {"calm": {"sigma": 0.01}}}
    found = ssm.Analysis(CULTURE, **OPTIONS, **asked).run(tmp_path, progress=False)
    table = found.tables["models"].set_index("process")
    fits = {name: ssm.load(tmp_path / f"fit_{name}.nc") for name in table.index}
    weights = special.softmax([fit.log_evidence for fit in fits.values()])
    np.testing.assert_allclose(table["weight"], weights)
    assert (table["held_out"] == 5).all() and np.isfinite(table["log_score"]).all()
    assert type(ssm.load(tmp_path / "fit.nc").model.process).__name__.lower() == table.index[0]
    assert "weighted by their evidence" in found.html and "weighted by their" in str(found)

    each = [ssm.forecast(fit, horizon=3, draws=40_000, key=1).draws[:, -1] for fit in fits.values()]
    for name, level in {"q025": 0.025, "q50": 0.5, "q975": 0.975}.items():
        share = weights @ [
            np.mean(draws < found.tables["forecast"][name].iloc[-1]) for draws in each
        ]
        # The average draws each fit's posterior only in part, some 4,000 times or more.
        assert abs(share - level) < 4 * np.sqrt(level * (1 - level) / 4000)


def test_a_process_that_cannot_be_fitted_is_left_out(monkeypatch):
    def fit_of(spec, *_):
        if isinstance(spec.model.process, ssm.models.Ricker):
            raise ssm.ModelError("No start was found.")
        return SimpleNamespace(settings={}, log_evidence=-3.0, log_evidence_se=0.1)

    monkeypatch.setattr(weighing, "fit_of", fit_of)
    monkeypatch.setattr(weighing, "backtest_of", lambda *_, **__: None)
    (spec,) = ssm.Analysis(CULTURE, **OPTIONS)._specs
    with pytest.warns(ssm.ReliabilityWarning, match="With ricker: It could not be fitted"):
        table = weighing.weighed(spec, None, False).comparison.table
    assert table["weight"].to_dict() == {"gompertz": 1}
