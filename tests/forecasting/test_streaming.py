"""Requests that keep only a sample of their draws, against NumPy on all of the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core import retries
from ssm_jax.forecasting import chunks, memory, sketch, summaries
from tests import cases
from tests.forecasting import linear

DRAWS, KEEP, LEVELS = 50_003, 4000, np.array([0.025, 0.5, 0.975])
QUANTILES = ["q025", "q50", "q975"]


class Shapes(ssm.Process):
    """Long tails either way, counts, a spike at 0, a tiny spread far from 0, and a constant."""

    growth: ssm.Scalar

    def initial(self, u):
        return {"z": 0.0, "size": 1.0}

    def step(self, x, u):
        return {"z": dist.Normal(x["z"], 1.5), "size": x["size"] * self.growth}


def shapes(x):
    z = x["z"]
    return {
        "skewed": jnp.exp(2 * z),
        "mirrored": -jnp.exp(z),
        "count": jnp.floor(jnp.exp(z)),
        "spiked": jnp.maximum(z - 0.1, 0),
        "narrow": 1e3 + 0.1 * z,
        "constant": 0.1,
    }


def ahead(**options):
    # Every other posterior draw is far off, which evenly spaced draws would never meet, and one in
    # 250 overflows at the second step.
    growth = np.where(np.arange(2 * KEEP) % 250, 1.0, np.finfo(jnp.result_type(float)).max ** 0.6)
    state = {"z": np.tile([0.0, 2.0], KEEP), "size": np.ones(2 * KEEP)}
    model = ssm.Model(Shapes(ssm.param(dist.Normal())), {})
    fit = ssm.Fit.from_draws(
        model, cases.series(y=[1]), params={"growth": growth}, final_state=state
    )
    with pytest.warns(ssm.ReliabilityWarning, match="of 50,003 draws overflowed"):
        return ssm.forecast(fit, horizon=2, quantity=shapes, draws=DRAWS, key=0, **options)


@pytest.fixture(scope="module", params=["float64", "float32"])
def pair(request):
    with jax.enable_x64(request.param == "float64"), pytest.MonkeyPatch.context() as patch:
        # As for a ready-made model, whose overflows are not tried again in float64.
        patch.setattr(retries, "retry_may_help", lambda model: False)
        return ahead(), ahead(keep=KEEP)


def rounding(future):
    return 1e-5 if future.draws["count"].dtype == np.float32 else 1e-11


def test_moments_are_those_of_all_the_draws(pair):
    whole, streamed = pair
    assert (len(whole.draws["count"]), len(streamed.draws["count"])) == (DRAWS, KEEP)
    assert streamed.num_draws == DRAWS
    for future in pair:
        table = future.summary()
        for name, draws in whole.draws.items():
            found, draws = table.loc[name], draws.astype(float)
            np.testing.assert_allclose(found["mean"], np.nanmean(draws, 0), rtol=rounding(whole))
            sd = np.nanstd(draws, 0, ddof=1)
            np.testing.assert_allclose(found["sd"], sd, rtol=rounding(whole), atol=1e-12)
            assert future.num_failed[name].tolist() == np.isnan(draws).sum(0).tolist()
    assert streamed.num_failed.max() > 0


def test_quantiles_are_exact_if_kept_and_within_the_stated_bound_if_not(pair):
    whole, streamed = pair
    reach = np.sqrt(42 * LEVELS * (1 - LEVELS) / KEEP) + 16 / KEEP
    for name, draws in whole.draws.items():
        exact = np.nanquantile(draws.astype(float), LEVELS, axis=0)
        np.testing.assert_allclose(whole.summary().loc[name, QUANTILES].T, exact, rtol=1e-12)
        found = streamed.summary().loc[name, QUANTILES].to_numpy().T
        low, high = (
            np.nanquantile(streamed.draws[name], np.clip(LEVELS + side * reach, 0, 1), axis=0)
            for side in (-1, 1)
        )
        bound = (high - low) / 255 + np.abs(exact) * np.finfo(draws.dtype).eps
        assert (found >= np.nanquantile(draws, LEVELS, axis=0, method="lower") - bound).all(), name
        assert (found <= np.nanquantile(draws, LEVELS, axis=0, method="higher") + bound).all(), name
        if name in ("count", "constant"):
            nearest = np.nanquantile(draws, LEVELS, axis=0, method="nearest")
            np.testing.assert_array_equal(found[bound < 1], nearest[bound < 1])
    counts = streamed.summary().loc["count", QUANTILES]
    assert (counts % 1 == 0).all().all()
    assert (streamed.summary().loc["spiked", "q025"] == 0).all()


def test_later_questions_meet_every_draw_even_in_another_precision(pair):
    whole, streamed = pair
    between, risk = streamed.probability(above=0, below=3), streamed.extinction_risk(0.1)
    for name, draws in whole.draws.items():
        share = ((draws > 0) & (draws < 3)).sum(0) / np.isfinite(draws).sum(0)
        np.testing.assert_allclose(between[name], share, rtol=1e-12)
        fallen = np.logical_or.accumulate(draws <= 0.1, axis=1)
        np.testing.assert_allclose(risk.loc[name, "risk"], fallen.mean(0), rtol=1e-12)
    pd.testing.assert_frame_equal(risk, whole.extinction_risk(0.1))


def test_the_sample_says_which_draws_it_is(pair):
    whole, streamed = pair
    dataset = streamed.to_xarray()
    same = whole.to_xarray().sel(draw=dataset["draw"])
    np.testing.assert_allclose(dataset["skewed"], same["skewed"], rtol=rounding(whole))
    assert dataset.attrs["num_draws"] == DRAWS
    assert repr(streamed).endswith("From 50,003 draws, of which .draws holds 4,000.")
    assert ".draws" not in repr(whole)


@pytest.mark.parametrize("pair", ["float64"], indirect=True)
def test_chunks_change_nothing(pair, monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_ELEMENTS", 600)
    monkeypatch.setattr(chunks, "_CACHED", 600)
    monkeypatch.setattr(chunks, "_CHUNKS_A_CALL", 30)
    other = ahead(keep=KEEP)
    np.testing.assert_allclose(other.summary(), pair[1].summary(), rtol=1e-11)
    np.testing.assert_allclose(other.draws["skewed"], pair[1].draws["skewed"], rtol=1e-12)


def test_a_variable_that_changes_before_a_later_question_is_noticed():
    scale = [1.0]
    options = {"horizon": 1, "inputs": {"rain": 1.0}, "draws": 2 * KEEP, "keep": KEEP, "key": 0}
    future = ssm.forecast(linear.fit(50), quantity=lambda x: scale[0] * x, **options)
    scale[0] = 2.0
    with pytest.warns(ssm.ReliabilityWarning, match="other draws"):
        future.probability(below=1)


def test_draws_whose_squares_overflow():
    fit = linear.fit_of(1e100, 0.0, [1.0, 3.0])
    options = {"horizon": 2, "inputs": {"rain": 0.0}, "draws": 2 * KEEP, "key": 0}
    for keep in (None, KEEP):
        sd = ssm.forecast(fit, keep=keep, **options).summary()["sd"]
        np.testing.assert_allclose(sd, np.array([1e100, 1e200]) * np.std([1, 3] * KEEP, ddof=1))
    with pytest.warns(ssm.ReliabilityWarning, match="overflows at year 2003"):
        assert ssm.partition(fit, **options).total.notna().tolist() == [True, False]


def test_a_recurring_value_may_differ_from_the_samples_by_rounding():
    sample = np.repeat([0.1, 0.7], KEEP // 2)[None]
    windows = sketch.Windows.about(sample)
    values = np.repeat([np.nextafter(0.1, 0), np.nextafter(0.7, 1)], [4900, 5100])[None]
    counts = np.bincount(windows.slots(values)[0], minlength=sketch.SLOTS)[None]
    found = windows.quantiles(counts, sample)
    assert [found[name].item() for name in QUANTILES] == [0.1, 0.7, 0.7]


def test_cells_with_one_sound_draw_or_none():
    found = summaries.exact(np.array([[np.nan, 2.0, np.nan], [np.nan] * 3]))
    np.testing.assert_array_equal(found["count"], [1, 0])
    for name in ("mean", *QUANTILES):
        np.testing.assert_array_equal(found[name], [2, np.nan])
    assert np.isnan(found["sd"]).all()


def herds(sigma=0.1, shift=0.0):
    frame = pd.DataFrame({"park": [*"aab"], "year": [2000, 2001, 2000], "n": 50, "cull": 0})
    model = ssm.Model(models.Exponential(removals="cull", sigma=sigma), {"n": models.Poisson()})
    rng = np.random.default_rng(0)
    return ssm.Fit.from_draws(
        model,
        ssm.Data(frame, "year", site="park"),
        params={"r": rng.normal(0.1 + shift, 0.05, 300)},
        final_state=rng.lognormal(4, 0.2, (300, 2)),
    )


def compared(fit, limit=150, cull=5.0, key=0, **options):
    actions = {
        "cull": ssm.Action(inputs={"cull": ssm.Ensemble(np.outer([1, 2, 3], [cull] * 3))}),
        "slow": ssm.Action(params={"r": cull / 100}, start=2003),
        "nothing": ssm.Action(),
    }
    goals = [ssm.Goal(below=limit), ssm.Goal(below=50, when="ever", site="a")]
    options = {"horizon": 3, "inputs": {"cull": 0.0}, "draws": 20_000} | options
    return ssm.scenarios(fit, actions, goals=goals, key=key, **options)


@pytest.mark.slow
def test_scenarios_agree_with_those_that_keep_every_draw():
    whole, streamed = compared(herds()), compared(herds(), keep=KEEP)
    pd.testing.assert_frame_equal(streamed.summary(), whole.summary(), rtol=1e-12)
    assert 0.1 < streamed.probabilities.loc["cull"].min() < 0.9
    tails = ["q025", "q975"]
    pd.testing.assert_frame_equal(
        *(each.effects.drop(columns=tails) for each in (streamed, whole)), rtol=1e-10
    )
    for action in ("cull", "slow"):
        gaps = (whole[action].draws - whole["no action"].draws).reshape(20_000, -1)
        found = streamed.effects.loc[action, tails].to_numpy().T
        # A bin holds 0.03% of the draws on average.
        assert (found >= np.quantile(gaps, [0.024, 0.974], axis=0)).all()
        assert (found <= np.quantile(gaps, [0.026, 0.976], axis=0)).all()
    assert (streamed.effects.loc[["no action", "nothing"]].drop(columns="ratio") == 0).all().all()
    pd.testing.assert_series_equal(*(e["slow"].probability(below=60) for e in (streamed, whole)))
    with pytest.raises(ssm.DataError, match="larger keep="):
        streamed["cull"].to_efi(model_id="m", members=5000)


@pytest.mark.slow
def test_new_values_and_more_draws_compile_nothing(caplog):
    def everything(fit, number):
        options = {"draws": 10**5 * number, "key": number}
        compared(fit, 140 + number, 4.0 + number, keep=KEEP, **options)
        ssm.partition(fit, horizon=3, inputs={"cull": number}, **options)

    options = herds(), herds(0.2, 0.01)
    with jax.log_compiles():
        everything(options[0], 2)
        assert "Compiling" in caplog.text
        caplog.clear()
        everything(options[1], 3)
    assert "Compiling" not in caplog.text


def test_ensembles_of_different_sizes_are_drawn_as_in_a_forecast():
    fit, three, five = linear.fit_of([0.5] * 2, 0.4, 2.0), np.eye(3), np.arange(15).reshape(5, 3)
    options = {"horizon": 3, "draws": 200, "key": 0}
    action = ssm.Action(inputs={"rain": ssm.Ensemble(five)})
    result = ssm.scenarios(fit, {"a": action}, inputs={"rain": ssm.Ensemble(three)}, **options)
    for name, members in (("no action", three), ("a", five)):
        alone = ssm.forecast(fit, inputs={"rain": ssm.Ensemble(members)}, **options)
        np.testing.assert_allclose(result[name].draws, alone.draws, atol=1e-12)


def test_an_action_on_a_number_that_is_never_read_is_refused():
    actions = {"storms": ssm.Action(params={"sigma": 0.3})}
    with pytest.raises(ssm.ModelError, match="never reads 'sigma'"):
        ssm.scenarios(herds(sigma=0), actions, horizon=1, inputs={"cull": 0}, key=0)


def test_what_is_kept_by_default_is_bounded():
    assert memory.number_kept(None, 4000, 1, 10_010, 8) == 4000
    assert memory.number_kept(None, 10**7, 16, 50, 8) * 16 * 50 * 8 == pytest.approx(25e7, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (ssm.forecast, {"draws": 10**9, "keep": 10**9}, r"about 24\.0 GB.*1\.0 GB.*smaller keep="),
        (ssm.forecast, {"quantity": lambda x: x + jnp.zeros(10**5)}, "GB.*quantity="),
        (
            ssm.partition,
            {"quantity": lambda x: x + jnp.zeros(10**4)},
            "15 or more sets.*GB.*split=",
        ),
        (ssm.forecast, {"horizon": 10**5 * 5}, "500,000 steps.*GB.*Shorten"),
    ],
)
def test_a_request_that_cannot_fit_is_refused(call, options, message, monkeypatch):
    monkeypatch.setattr(memory, "installed", lambda: 1e9)
    with pytest.raises(MemoryError, match=message):
        call(linear.fit(50), inputs={"rain": 0.0}, key=0, **{"horizon": 3} | options)


def test_too_small_a_sample_is_refused():
    with pytest.raises(ValueError, match=r"keep must be .* at least 4000"):
        ssm.forecast(linear.fit(50), horizon=3, inputs={"rain": 0.0}, keep=10, key=0)
