"""Each branch for accelerators, run on the CPU against the CPU's own; and where work is placed."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.cli import check_device, device_trials, main
from ssm_jax.core.problem import prepare
from ssm_jax.filters.gaussian import laplace_filter, path_mode, path_proposal
from ssm_jax.filters.particle import genealogy, resampling
from ssm_jax.numerics import hardware, loops, reductions
from ssm_jax.numerics.compile import jit
from ssm_jax.numerics.jaxprs import walk
from ssm_jax.samplers.importance import engine, importance_target
from ssm_jax.samplers.importance.budget import Budget
from ssm_jax.samplers.importance.likelihoods import likelihood_of
from tests.cases import Census, series
from tests.fitting.independent import test_series as independent
from tests.fitting.methods import test_exact_posteriors as exact_posteriors
from tests.outside import assert_agrees, by_row
from tests.scale import calls
from tests.scale.programs import as_on_a_gpu


def both_ways(call):
    with as_on_a_gpu():
        other = jax.tree.map(np.asarray, call())
    return other, call()


def assert_same(call, tolerance=1e-9):
    other, usual = map(jax.tree.leaves, both_ways(call))
    assert usual
    for a, b in zip(other, usual, strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@settings(max_examples=8)
@given(st.integers(1, 20), st.booleans())
def test_prefixes_keep_the_order_of_products(count, reverse):
    matrices = np.random.default_rng(count).normal(size=(count, 2, 2))
    spans = [matrices[n:] if reverse else matrices[: n + 1] for n in range(count)]
    expected = [np.linalg.multi_dot([np.eye(2), *span]) for span in spans]
    found = loops.prefixes(jnp.matmul, jnp.asarray(matrices), reverse)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 9), max_size=30))
def test_the_search_counts_the_ends_before_each_point(ends):
    found = resampling._searched(jnp.array(sorted(ends), jnp.int32), 9)
    np.testing.assert_array_equal(found, np.searchsorted(sorted(ends), np.arange(9), "right"))


@settings(max_examples=8)
@given(st.lists(st.integers(0, 2**26), min_size=1, max_size=30))
def test_the_running_sum_by_blocks(values):
    found = jax.jit(reductions.parallel_sum)(np.array(values, np.int32))
    np.testing.assert_array_equal(found, np.cumsum(values))


def test_a_lineage_is_traced_in_pairs_of_rows():
    rng = np.random.default_rng(0)
    particles, ancestors = rng.normal(size=(19, 5)), rng.integers(5, size=(19, 5), dtype=np.int32)
    assert_same(lambda: genealogy.trace_back(jnp.asarray(particles), ancestors, jnp.int32(3)))


def test_a_forecast_of_an_odd_number_of_steps():
    assert_same(lambda: calls.forecast(0).select_dtypes("number").to_numpy(float))


@pytest.mark.validate
def test_a_partition():
    assert_same(lambda: np.asarray(calls.partition(0).total), 1e-7)


@pytest.mark.validate
def test_the_slope_of_the_adaptive_filter():
    def log_likelihood(params):
        given = {"params": params, "ess_threshold": 0.7, "num_particles": 200, "key": 0}
        return ssm.particle_filter(calls.model(0), calls.table(0), **given).log_likelihood

    assert_same(lambda: jax.grad(log_likelihood)({"a": 0.3, "sigma": 0.5}))


@pytest.mark.parametrize(
    "resampler", ["systematic", pytest.param("multinomial", marks=pytest.mark.slow)]
)
def test_the_adaptive_filter(resampler):
    def call():
        result = calls.filtering(resampler=resampler, ess_threshold=0.7, store="particles")(0)
        assert 0 < result.resampled.sum() < calls.ROWS - 1
        return result

    assert_same(call)


@pytest.mark.slow
def test_a_filter_that_stops_early():
    model, rows = ssm.filters.rows_of(calls.model(0), calls.table(0), {"a": 0.3, "sigma": 0.5})
    given = (
        ssm.filters.ParticleFilter(ssm.filters.Bootstrap(model), 16, 1),
        jax.random.key(0),
        rows,
        np.int32(4),
    )
    assert_same(lambda: jit(genealogy.trajectory_until)(*given))


class Lagged(ssm.Process):
    """A level with a slope and a lag, which has no noise of its own."""

    spread: float = 3.0

    def initial(self, u):
        return {name: dist.Normal(0.0, self.spread) for name in ("lag", "level", "slope")}

    def step(self, x, u):
        level = 0.8 * x["level"] + 0.2 * x["lag"] + x["slope"]
        return {
            "lag": x["level"],
            "level": dist.Normal(level, 0.3),
            "slope": dist.Normal(x["slope"], 0.01),
        }


class Gauge(ssm.Observation):
    sd: float

    def observe(self, x, u):
        return dist.Normal(x["level"], self.sd)


def gappy(rows):
    a, b = np.cumsum(np.random.default_rng(0).normal(0.2, 0.3, rows)) + np.array([[0.0], [0.1]])
    a[2::5], b[::3] = np.nan, np.nan
    return series(a=a, b=b)


def by_kalman(model, data):
    smoothed = ssm.smooth(model, data, draws=2, key=0)
    return (
        ssm.kalman_filter(model, data),
        smoothed.smoothed_mean,
        smoothed.smoothed_sd,
        smoothed.paths,
    )


@pytest.mark.slow
def test_the_kalman_filter_smoother_and_paths():
    model = ssm.Model(Lagged(), {"a": Gauge(0.5), "b": Gauge(0.1)})
    assert_same(lambda: by_kalman(model, gappy(13)))


@pytest.mark.validate
def test_a_diffuse_start_and_the_slope_of_its_likelihood():
    model = ssm.Model(ssm.models.Structural(slope=True), {"a": ssm.models.Normal()})
    problem = prepare(model, data := gappy(21))
    values = {name: np.asarray(0.3) for name in problem.model.space.names}

    def call():
        slope = jax.grad(lambda p: ssm.kalman_filter(model, data, params=p).log_likelihood)(values)
        return by_kalman(problem.model.with_params(values), data), slope

    assert_same(call, 1e-7)


@pytest.mark.slow
def test_a_wide_start_and_sharp_data_keep_their_digits_in_float32():
    model, data = ssm.Model(Lagged(1e3), {"a": Gauge(0.5), "b": Gauge(0.05)}), gappy(2000)
    exact = ssm.smooth(model, data)
    with jax.enable_x64(False), as_on_a_gpu():
        found = ssm.smooth(model, data)
    assert found.log_likelihood == pytest.approx(float(exact.log_likelihood), rel=1e-4)
    for name, sd in exact.smoothed_sd.items():
        np.testing.assert_allclose(found.smoothed_sd[name], sd, rtol=0.01)
        assert (
            abs(np.asarray(found.smoothed_mean[name]) - exact.smoothed_mean[name]) < 0.02 * sd
        ).all()


@pytest.mark.slow
def test_the_approximation_of_a_skewed_path_with_a_lag():
    counts = [3, 0, np.nan, 11, 25, 7, 2, 0, 1, 9, 30]
    model = ssm.Model(ssm.models.Gompertz(lags=2), {"n": ssm.models.Poisson()})
    values = {"a": 1.0, "b": -0.2, "b2": -0.3, "sigma": 0.6}
    model, rows = ssm.filters.rows_of(model, series(n=counts), values)

    @jit
    def everything(model, rows, key):
        start = path_mode.bootstrap_start(model, rows, key)
        mode, proposal, value = path_mode.find_mode(model, rows, start)
        refined = path_proposal.refine(model, rows, start, 2)
        filtered = laplace_filter.run(model, rows, jnp.zeros(2), 3)
        return mode, value, refined, filtered, path_proposal.draw_path(model, rows, proposal, key)

    assert_same(lambda: everything(model, rows, jax.random.key(1)), 1e-7)


@pytest.mark.slow
def test_the_engine_weighs_the_same_draws_whatever_the_memory(monkeypatch):
    problem = prepare(calls.model(0), calls.table(0))
    points = np.random.default_rng(0).normal(0, 0.3, (1280, 2))
    monkeypatch.setattr(importance_target, "_AT_ONCE", {"cpu": 2**30, "accelerator": 1})

    def weighed(points, key):
        length = len(problem.data) if hardware.is_cpu() else None
        likelihood = likelihood_of(problem.model, problem.rows, Budget(1280, 4, 200, 128), length)
        own = importance_target.ImportanceTarget.with_prior_draws(likelihood, 128, None, key)[0]
        return own.mapped(own.draw, points, jax.random.split(key, len(points)))

    assert_same(lambda: jax.jit(weighed)(points, jax.random.key(1)))


class Drifting(ssm.Process):
    def initial(self, u):
        return self.step(0.0, u)

    def step(self, x, u):
        return dist.Normal(0.7 * x + u.shared("year", dist.Normal(0.0, 0.3)), 0.4)


@pytest.mark.validate
def test_the_block_filter():
    table = pd.DataFrame(list(np.ndindex(5, 6)), columns=["site", "t"]).assign(y=np.arange(30) % 4)
    model = ssm.Model(Drifting(), {"y": Census()})
    data, options = ssm.Data(table, "t", site="site"), {"blocks": 2, "num_particles": 200}
    assert_same(lambda: calls.quietly(ssm.particle_filter, model, data, **options, key=0).mean)


@pytest.mark.validate
def test_laplaces_maximum():
    data = series(y=[3, 0, np.nan, 11, 25, 7, 2, 0, 1, 9, 30])
    assert_same(lambda: calls.quietly(ssm.mle, calls.model(0), data, "laplace", key=0).params, 1e-4)


@pytest.mark.validate
def test_smc2_in_one_batch_is_exact():
    with as_on_a_gpu():
        data = series(y=exact_posteriors.SERIES["counts"])
        fit = ssm.fit(exact_posteriors.model_of("counts"), data, "smc2", key=0)
    assert_agrees(fit.params | by_row("x", fit.states), exact_posteriors.exact("counts")[0])


@pytest.mark.validate
def test_series_by_chains_are_exact():
    with as_on_a_gpu():
        fit = ssm.fit(
            independent.model_of(Census()),
            independent.panel(independent.COUNTS),
            "hmc",
            draws=1000,
            key=0,
        )
    independent.assert_each_is_exact(fit)


@pytest.mark.validate
def test_series_that_are_tempered_side_by_side_are_exact():
    with as_on_a_gpu():
        fit = ssm.fit(
            independent.model_of(Census()), independent.panel(independent.COUNTS), draws=2000, key=0
        )
    assert fit.method == "importance"
    independent.assert_each_is_exact(fit)


@pytest.mark.validate
@pytest.mark.parametrize("number", range(7))
def test_every_trial_is_right_by_these_branches_in_float32(number, float32):
    trial = device_trials.trials(0.01)[number]
    with as_on_a_gpu(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(hardware, "placed", lambda *_: jax.default_matmul_precision("highest"))
        assert (abs(np.asarray(trial.run(jax.devices()[0])) - trial.truth) <= trial.allowed).all()


def test_narrow_work_stays_on_the_cpu_unless_devices_says_otherwise():
    def place(lanes, devices):
        said = []
        with hardware.placed(lanes, devices, None, said.append):
            return hardware.is_cpu(), len(said)

    with as_on_a_gpu(min_batch_width=100):
        assert [place(99, None), place(100, None), place(99, 1)] == [(True, 1), *[(False, 0)] * 2]
    assert place(99, None) == (True, 0)


def test_a_fit_says_that_it_has_moved(capsys, monkeypatch):
    def stop(*_):
        raise ZeroDivisionError(hardware.is_cpu())

    monkeypatch.setattr(ssm.HMC, "run", stop)
    with as_on_a_gpu(hardware.MIN_BATCH_WIDTH):
        for options, is_moved in [({}, True), ({"devices": 1}, False), ({"chains": 10**4}, False)]:
            with pytest.raises(ZeroDivisionError, match=str(is_moved)):
                ssm.fit(calls.model(0), calls.table(0), "hmc", **options, key=0)
            assert ("To insist, use devices=1" in capsys.readouterr().err) == is_moved


def test_a_small_ensemble_stays_on_the_cpu(monkeypatch):
    def stop(*_):
        raise ZeroDivisionError(hardware.is_cpu())

    monkeypatch.setattr(sys.modules[ssm.kalman_filter.__module__], "_ensemble", stop)
    model = ssm.Model(device_trials._Walk(0.1), {"y": device_trials._Gauge()})
    data = ssm.Data.from_arrays({"y": np.ones(3)})
    with as_on_a_gpu(100):
        for members, is_moved in [(99, True), (100, False)]:
            with pytest.raises(ZeroDivisionError, match=str(is_moved)):
                ssm.kalman_filter(model, data, method="ensemble", num_members=members, key=0)


def test_series_do_not_each_get_a_copy_of_what_they_share():
    def batch(shared, values):
        total = jax.jit(lambda x: x * shared.sum())
        return engine.over_real_series(total, lambda x: x > 0, values)

    shared, values = np.ones(50), np.array([1.0, 2.0, 0.0])
    with as_on_a_gpu():
        nested = walk.nested_programs(jax.make_jaxpr(batch)(shared, values))
        results = [x for each in nested for e in walk.equations(each) for x in e.outvars]
        assert max(x.aval.size for x in results) == len(values)
        assert batch(shared, values).tolist() == [50, 100, 0]


def test_batches_of_any_size_share_a_few_programs():
    widths = [hardware.series_in_a_call(count, 1024) for count in range(1, 3000)]
    assert sorted(set(widths)) == [16, 64, 256, 1024]
    assert all(width >= min(count, 1024) for count, width in enumerate(widths, 1))


def test_what_cannot_fit_is_refused_with_its_size_and_a_remedy(monkeypatch):
    card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 3e9, "bytes_in_use": 1e9})
    with as_on_a_gpu(), monkeypatch.context() as patch:
        patch.setattr(jax, "local_devices", lambda **_: [card])
        assert [hardware.at_once(100, each) for each in (1e6, 1e8, 1e10)] == [100, 8, 1]
        with pytest.raises(MemoryError, match=r"about 8\.0 GB .* 2\.0 GB are free\. Use float32"):
            jit(lambda x: jnp.full(10**9, x))(np.ones(()))


@pytest.mark.validate
def test_check_device_passes_on_the_cpu(capsys):
    assert main(["check-device", "--small"]) == 0
    printed = capsys.readouterr().out
    assert printed.count(" right ") == 7 and "float32" in printed and "no accelerator" in printed


def test_check_device_reports_what_is_not_right(capsys, monkeypatch):
    values = iter([1.0, 1.001])
    runs = {"off": lambda _: 2.0, "nan": lambda _: np.nan, "drifts": lambda _: next(values)}
    planted = [device_trials.Trial(name, run, 1.0, 0.1) for name, run in runs.items()]
    monkeypatch.setattr(
        check_device, "trials", lambda _: [*planted, device_trials.Trial("x", len, 1.0, 0.1)]
    )
    assert check_device.check_device(1.0) == 1
    printed = capsys.readouterr().out
    assert [printed.count(word) for word in ("WRONG", "VARIES", "FAILED")] == [2, 1, 1]
