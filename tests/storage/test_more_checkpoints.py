"""Searches, updates, backtests and the reruns of series go on from their checkpoints."""

import warnings

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.storage.checkpoint import identity, keeper
from ssm_jax.storage.draws import Draws, Sample, Stage, by_chain
from tests import cases

Y = cases.gaussian_series(12)
MODEL = ssm.Model(cases.AR1(ssm.param(dist.Normal())), {"y": cases.Noisy()})


def test_loops_set_aside_resume_but_are_not_taken_for_the_fit(tmp_path):
    problem, steps = prepare(MODEL, cases.series(y=Y)), []
    about = problem, "hmc", identity.of_call(problem, {"method": ""}, jax.random.key(0), None), None

    def drawn(context, value):
        block = Draws({"a": np.full((1, 1), value)}, np.zeros((1, 1, 12)), {})
        context.loop(lambda: Stage(0, (block,), True), None, lambda s: Sample(*by_chain(s.blocks)))

    def step(number, total):
        steps.append(number)
        if steps == [0, 1, 2]:
            raise KeyboardInterrupt
        return total + number

    def run():
        with keeper.opened(tmp_path, 60, *about) as kept:
            drawn(context := FitContext(checkpoint=kept), 1.0)
            drawn(context.for_partial_runs(), 2.0)
            return context.for_partial_runs().repeat("", 5, step, 0)

    with pytest.raises(KeyboardInterrupt):
        run()
    assert run() == 10 and steps == [0, 1, 2, 2, 3, 4]
    assert ssm.load(tmp_path).params["a"].item() == 1


def assert_resumes(call, folder, monkeypatch):
    """A call that is cut short near its end, and made again, is as if unbroken."""
    saves, save = [], keeper.Checkpoint.save

    def counted(self, loop, stage, *rest):
        if self._last and self._last[1] is stage:
            return  # It was restored, and there is nothing to write.
        saves.append(loop)
        if len(saves) == cut:
            raise SystemExit
        save(self, loop, stage, *rest)

    monkeypatch.setattr(keeper.Checkpoint, "save", counted)
    monkeypatch.setattr(keeper.Checkpoint, "is_due", lambda self: True)
    with warnings.catch_warnings(action="ignore"):
        cut = None
        unbroken, whole = call(folder / "whole"), len(saves)
        saves.clear()
        cut = whole - 1
        with pytest.raises(SystemExit):
            call(folder / "broken")
        resumed = call(folder / "broken")
    assert len(saves) - cut < whole - 1, "it started again"
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)


@pytest.mark.validate
@pytest.mark.parametrize(
    "method",
    [
        ssm.IF2(num_particles=50, iterations=10),
        ssm.Gradient(iterations=10, optimiser=optax.adam(0.05)),
        ssm.Cloning(clones=(1, 4), draws=50),
    ],
    ids=lambda method: method.name,
)
def test_a_search_resumes(method, tmp_path, monkeypatch):
    def call(folder, starts=(0.0, 1.0)):
        options = {"starts": {"a": starts}, "draws": 10, "progress": False, "key": 0}
        return ssm.mle(MODEL, cases.series(y=Y), method, checkpoint=folder, **options).params

    assert_resumes(call, tmp_path, monkeypatch)
    with pytest.raises(ssm.DataError, match="starts was"):
        call(tmp_path / "whole", (0.0, 2.0))


@pytest.mark.validate
def test_a_backtest_resumes_within_an_update(tmp_path, monkeypatch):
    # The shift is too much for reweighting alone.
    data = cases.series(y=Y + 5 * (np.arange(12) > 3))

    def call(folder):
        found = ssm.backtest(MODEL, data, origins=[4, 11], checkpoint=folder, progress=False, key=0)
        assert found.fit.settings["update"] != "reweighted"
        return found.scores["crps"].to_numpy()

    assert_resumes(call, tmp_path, monkeypatch)


def counts_at(sites):
    site, t = np.divmod(np.arange(8 * sites), 8)
    y = np.random.default_rng(0).poisson(20 * (1 + site))
    return ssm.Data(pd.DataFrame({"site": site, "t": t, "y": y}), "t", site="site")


SEPARATE = ssm.Model(ssm.models.Gompertz(), {"y": ssm.models.Poisson()}, sites="separate")


def test_a_state_may_hold_the_default_priors_of_each_series(tmp_path):
    problem = prepare(SEPARATE, counts_at(3))
    about = problem, "hmc", identity.of_call(problem, {"method": ""}, jax.random.key(0), None), None
    model = problem.model.of_sites(np.array([2]))
    with keeper.opened(tmp_path, 60, *about) as kept:
        kept.save(0, Stage(model))
    with keeper.opened(tmp_path, 60, *about) as kept:
        found = kept.restore(0).state
    assert jax.tree.leaves(model.own.parts)
    jax.tree.map(np.testing.assert_array_equal, found, model)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("model", "sites", "method"),
    [
        (SEPARATE, 3, "hmc"),
        (SEPARATE, 3, "pgas"),
        (ssm.Model(ssm.models.Gompertz(year_effect=True), {"y": ssm.models.Poisson()}), 8, "auto"),
        (ssm.Model(ssm.models.Gompertz(year_effect=True), {"y": ssm.models.Poisson()}), 2, "hmc"),
    ],
    ids=["separate", "separate by particles", "site by site", "linked"],
)
def test_chains_of_ready_made_models_at_several_sites_resume(
    model, sites, method, tmp_path, monkeypatch
):
    def call(folder):
        options = {"draws": 50, "chains": 2, "progress": False, "key": 0}
        return ssm.fit(model, counts_at(sites), method, checkpoint=folder, **options).params

    assert_resumes(call, tmp_path, monkeypatch)
