"""What runs is what the user wrote: changed globals, subclasses, types, supports and indices."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core import laws
from ssm_jax.core.problem import prepare
from ssm_jax.core.tracing import indices
from ssm_jax.numerics import random
from tests import cases, oracles
from tests.cases import written

DATA = cases.series(y=[1, 2, 3, 2], rain=[5, 1, 1, 0], sun=[2, 2, 3, 3])


def cache_key(model):
    return prepare(model, DATA).model.cache_key


def test_every_way_to_change_a_model_changes_its_cache_key():
    now = types.SimpleNamespace(
        gain=np.ones(2), column="rain", law=dist.Normal, sd=1.0, part="a", tilt=0.0, width=1.0
    )

    class Tilted(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value - now.tilt)

    def step(self, x, u):
        return {"a": now.law(x[now.part] * jnp.sum(now.gain) + u[now.column], now.sd), "b": x["a"]}

    prior = ssm.param(
        lambda centre: dist.Normal(centre, now.width), given={"centre": ssm.param(dist.Normal())}
    )
    model = written(
        initial=lambda self, u: {"a": dist.Normal(), "b": dist.Normal()},
        step=step,
        observe=lambda self, x, u: Tilted(x["a"] + self.tau, 1.0),
        tau=prior,
    )
    seen = [cache_key(model)]
    assert cache_key(model) == seen[0]
    changes = {
        "column": "sun",
        "law": dist.Laplace,
        "sd": 2.0,
        "part": "b",
        "tilt": 1,
        "width": 3.0,
    }
    for name, value in changes.items():
        setattr(now, name, value)
        seen.append(cache_key(model))
    now.gain[1] = 5
    assert len({*seen, cache_key(model)}) == len(changes) + 2
    assert cache_key(ssm.Model(models.Ricker(), {"y": models.Poisson()})) is None


def test_an_input_that_is_first_read_inside_a_loop_gives_a_repeatable_key():
    def step(self, x, u):
        return jax.lax.fori_loop(0, 2, lambda i, total: total + u["rain"], x) + u["rain"]

    model = written(step=step)
    assert cache_key(model) == cache_key(model)


def test_a_rule_and_a_derived_value_follow_their_closures():
    now = {"cull": 0.0}
    model = written(step=lambda self, x, u: x)
    fit = ssm.Fit.from_draws(model, DATA, final_state=np.full(4, 10.0))
    action = ssm.Action(rule=lambda x, u: x - now["cull"])

    def doubled(model):
        return model.process.a * now["cull"]

    for now["cull"] in (1.0, 3.0):
        found = ssm.scenarios(fit, {"cull": action}, horizon=2, draws=4, progress=False, key=0)
        np.testing.assert_allclose(found["cull"].draws[:, -1], 10 - 2 * now["cull"])
        np.testing.assert_allclose(fit.derive(doubled).draws, 0.3 * now["cull"])


@pytest.mark.slow
def test_a_solver_follows_a_changed_vector_field():
    now = {"rate": 0.0}

    class Decay(models.ODE):
        def initial(self, u):
            return 1.0

        def vector_field(self, x, u):
            return -now["rate"] * x

    model = ssm.Model(Decay(substeps=4), {"y": cases.Noisy()})
    for now["rate"] in (0.1, 0.4):
        states = ssm.simulate(model, 3, key=0).states
        np.testing.assert_allclose(states, np.exp(-now["rate"] * np.arange(3)), rtol=1e-5)


def test_a_generator_of_the_users_own_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ssm.ModelError, match="default_rng"):
        prepare(written(step=lambda self, x, u: x + rng.normal()), DATA)


class Shifted(dist.Poisson):
    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + 100


def test_a_subclass_draws_by_its_own_sample_even_inside_a_wrapper():
    law, count = Shifted(4.0).expand([2]), 2000
    draws = jax.jit(jax.vmap(lambda key: laws.sample(law, key)))(
        jax.random.split(jax.random.key(0), count)
    )
    assert abs(draws.mean() - 104) < 4 * 2 / np.sqrt(2 * count)
    np.testing.assert_allclose(jax.jit(lambda: laws.noise_free(law))(), 104, atol=4 * 2 / 255**0.5)


def test_a_subclass_keeps_its_own_joint_density():
    class Flat(dist.MultivariateNormal):
        def log_prob(self, value):
            return jnp.asarray(-7.0)

    assert laws.observed_log_density(Flat(jnp.zeros(2), jnp.eye(2)), jnp.ones(2)) == -7


def test_a_subclass_may_replace_a_step_by_a_simulator():
    model = written(initial=lambda self, u: 0.0, simulate=lambda self, key, x, u: x + 5)
    assert ssm.simulate(model, 3, key=0).states.tolist() == [0, 5, 10]


def test_a_chain_of_lags_takes_the_type_of_its_source():
    names = "abcd"
    model = written(
        initial=lambda self, u: {"a": 0.25, "b": jnp.array(0), "c": False, "d": jnp.int8(0)},
        step=lambda self, x, u: dict(zip(names, [x["a"], *map(x.get, "abc")], strict=True)),
        observe=lambda self, x, u: dist.Normal(x["a"], 1.0),
    )
    assert ssm.simulate(model, 4, key=0).states["d"].tolist() == [0, 0, 0, 0.25]


def test_a_support_holds_with_validation_off():
    with numpyro.validation_enabled(False):
        moved = dist.TransformedDistribution(
            dist.Exponential(2.0), dist.transforms.AffineTransform(3.0, 1.0)
        )
        halves = dist.Categorical(jnp.full(2, 0.5))
        boxes = [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 4.0)]
        mixed = dist.MixtureGeneral(halves, boxes, support=dist.constraints.real)
        found = jax.jit(lambda y: [laws.observed_log_density(law, y) for law in (moved, mixed)])
        np.testing.assert_allclose(found(2.5), [-np.inf, np.log(0.25)])
        np.testing.assert_allclose(found(3.5), [stats.expon(3, 0.5).logpdf(3.5), np.log(0.25)])


def test_long_seeds_are_distinct_and_the_same_in_both_precisions():
    def words(seed):
        return tuple(jax.random.key_data(random.as_key(seed)).tolist())

    seeds = [7, 2**32 + 7, np.int64(2**40 + 7), 2**63 + 7, 2**64 + 7, 2**100 + 7, 7 - 2**32]
    wide = [words(seed) for seed in seeds]
    with jax.enable_x64(False):
        assert [words(seed) for seed in seeds] == wide
        assert words(2**32 - 1) == (0, 2**32 - 1)
    assert len(set(wide)) == len(seeds) and wide[:2] == [(0, 7), (1, 7)]


EFFECTS = np.array([0.1, 0.2, 0.3])


def effect(index):
    return jnp.asarray(EFFECTS)[jnp.asarray(index).astype(int)]


def in_a_loop(x, u):
    return jax.lax.fori_loop(0, 2, lambda i, total: total + jax.jit(effect)(u["sun"] + i - 1), x)


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda x, u: x + effect(u.t - 1), r"time 4, Mine takes element \[3\].*last is \[2\]"),
        (lambda x, u: x + effect(jnp.array([0, -1]) - u["sun"]).sum(), r"time 3, .*\[-4\]"),
        (in_a_loop, r"time 3, .*element \[3\]"),
    ],
)
def test_an_index_that_a_row_takes_out_of_range_is_refused(move, message):
    with pytest.raises(ssm.ModelError, match=message):
        prepare(written(step=lambda self, x, u: dist.Normal(move(x, u), 1.0)), DATA)


def test_an_index_that_is_out_of_range_only_where_it_is_not_used_is_allowed():
    def step(self, x, u):
        unused = jnp.where(u.t < 4, effect(u.t - 1), 0.0) + (u.t < 4) * effect(u.t - 1)
        return dist.Normal(x + unused + effect(u["rain"]), 1.0)

    model = written(step=step, observe=lambda self, x, u: dist.Normal(x + effect(u.t), 1.0))
    prepare(model, cases.series(y=[1, 2, np.nan, np.nan], rain=[5, 1, 1, 0]))
    constant = written(step=lambda self, x, u: x + jnp.ones(3).at[1].set(x)[np.array([0, 2])].sum())
    assert not indices.may_be_out_of_range(prepare(constant, DATA).model)


def test_a_regime_too_many_and_a_dropped_write_are_warned_of():
    regimes = written(
        initial=lambda self, u: dist.Categorical(jnp.full(4, 0.25)),
        step=lambda self, x, u: self.initial(u),
        observe=lambda self, x, u: dist.Normal(effect(x), 1.0),
    )
    with pytest.warns(ssm.ReliabilityWarning, match=r"takes element \[3\].*for some states"):
        prepare(regimes, DATA)
    dropped = written(step=lambda self, x, u: jnp.zeros(4).at[u.t.astype(int)].set(x).sum())
    with pytest.warns(ssm.ReliabilityWarning, match=r"time 4, Mine sets element \[4\]"):
        prepare(dropped, DATA)


def test_a_counter_that_runs_out_in_a_forecast_is_refused():
    model = written(
        initial=lambda self, u: jnp.array(0),
        step=lambda self, x, u: x + 1,
        observe=lambda self, x, u: dist.Normal(effect(x), 1.0),
    )
    data = ssm.Data({"t": [1, 2], "y": 0, "pond": "a"}, "t", site="pond")
    fit = ssm.Fit.from_draws(model, data, final_state=np.ones((4, 1), int))
    with pytest.raises(ssm.ModelError, match=r"t 4 \(pond a\).*element \[3\]"):
        ssm.forecast(fit, horizon=2, stream="y", key=0)


PUSH = 0.0


def pushed(i, x):
    return x + PUSH / 2


@pytest.mark.parametrize(
    "move",
    [lambda x: jax.lax.fori_loop(0, 2, pushed, x), jax.jit(lambda x: pushed(0, pushed(0, x)))],
    ids=["loop", "jit"],
)
def test_a_loop_body_or_jitted_helper_reads_the_present_value(move, monkeypatch):
    model = written(step=lambda self, x, u: dist.Normal(move(0.7 * x), 0.5))
    move(jnp.zeros(()))
    for value in (0.3, 1.0, 0.3):
        monkeypatch.setitem(globals(), "PUSH", value)
        found = ssm.kalman_filter(model, DATA).log_likelihood
        assert found == pytest.approx(oracles.gaussian(DATA["y"], a=value)[0])
    # A program that is first traced now must not meet the trace of the value before.
    assert ssm.smooth(model, DATA).log_likelihood == pytest.approx(found)


@pytest.mark.parametrize(("edge", "y"), [(3.9, [1, 1, 1, 1]), (5.5, [2, 3.5, 4.5, 5.5, 6, 6.5, 7])])
def test_an_index_is_followed_to_a_rare_state_and_to_where_the_data_lead(edge, y):
    def observe(self, x, u):
        return dist.Normal(x + jnp.array([0.0, 0.1])[2 * (x > edge)], 0.2)

    def step(self, x, u):
        return dist.Normal(0.3 + 0.7 * x, 0.5 if edge < 5 else 0.8)

    with pytest.warns(ssm.ReliabilityWarning, match=r"element \[2\] .* for some states"):
        prepare(written(observe, step=step), cases.series(y=y))
