"""What `"auto"` begins with, and how it goes on when importance sampling falls short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssm_jax as ssm
from benchmarks.reference_models import factor_model
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.fitting import choice
from ssm_jax.fitting.methods.chains import BLOCK, ChainMethod
from ssm_jax.fitting.methods.convergence import missed_mass
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.starting_points import Starts, WarmStart, with_warm_start
from ssm_jax.storage.draws import Draws
from tests import cases
from tests.fitting.independent import test_series
from tests.fitting.methods.forcing import fall_short
from tests.fitting.methods.test_exact_posteriors import SERIES, exact, model_of
from tests.fitting.test_hard_fits import Flock, Sighted
from tests.outside import assert_agrees, by_row
from tests.storage.test_checkpoint import Crash, assert_same, stopping

DATA = cases.series(y=SERIES["counts"])
PROBLEM = prepare(model_of("counts"), DATA)


def test_the_engine_comes_first_wherever_it_serves():
    def first(process, observation):
        return choice.by_default(prepare(ssm.Model(process, {"y": observation}), DATA))[0].name

    flat = ssm.param(dist.ImproperUniform(dist.constraints.real, (), ()))
    assert first(cases.AR1(a=ssm.param(dist.Normal())), cases.Noisy()) == "importance"
    assert first(cases.AR1(a=flat), cases.Census()) == first(cases.AR1(), cases.Census()) == "hmc"
    assert first(Flock(ssm.param(dist.LogNormal())), Sighted()) == "pmmh"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "factors", "counts", "expected"),
    [(5, 3, False, "importance"), (8, 3, True, "importance"), (8, 5, True, "hmc")],
)
def test_many_parameters_stay_in_the_engine_unless_their_filter_is_dear(
    columns, factors, counts, expected
):
    y = factor_model.simulated(8, columns, factors, counts=counts)
    assert choice.by_default(prepare(*factor_model.by_hand(y, factors, counts)))[0].name == expected


def test_only_a_linear_gaussian_model_can_be_marginal():
    with pytest.raises(ssm.ModelError, match="only a linear Gaussian model"):
        ssm.fit(model_of("counts"), DATA, ssm.HMC(parameterisation="marginal"), key=0)


@pytest.mark.parametrize(("found", "expected"), [(0.0, [9, 0, 9, 2]), (-np.inf, [9] * 4)])
def test_half_of_the_chains_start_from_the_warm_start(found, expected):
    own = jnp.arange(4.0)[:, None]
    starts = Starts(own, Trajectory(own, jnp.full((4, 1), found)), jnp.ones(1))
    warm_start = WarmStart(np.full((3, 1), 9.0), np.full((3, 1), 9.0), np.array([0.5]))
    mixed = with_warm_start(PROBLEM._replace(warm_start=warm_start), starts)
    assert mixed.positions.ravel().tolist() == mixed.trajectories.path.ravel().tolist() == expected
    assert mixed.spread == 0.5


def test_mass_that_the_chains_never_reached_is_a_doubt():
    rng = np.random.default_rng(0)
    chained, weighted = ({"a": rng.standard_t(3, (8, 1000))} for _ in range(2))
    assert missed_mass(weighted, chained) is None
    weighted["a"][0] = 500.0
    assert missed_mass(weighted, chained) is None, "one outlying draw is no evidence"
    weighted["a"][0] += rng.normal(size=1000)
    assert "13% of the posterior at values of a, such as 500" in missed_mass(weighted, chained)


class Stuck(ChainMethod):
    """Each chain stays near a place of its own."""

    name = "stuck"

    def start(self, problem, chains, key):
        return np.arange(chains, dtype=float)

    def windows(self):
        return []

    def warm(self, problem, state, window, key):
        return state

    def draw(self, problem, state, key):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        values = state + 0.01 * rng.normal(size=(BLOCK, len(state)))
        return state, Draws({"a": values}, values[..., None], {})

    def review(self, state, stats):
        return {}, []


def test_chains_that_get_nowhere_are_stopped_unless_they_were_asked_for():
    stopped, named = (
        Stuck().run(PROBLEM, None, None, jax.random.key(0), FitContext(gives_up=gives_up))
        for gives_up in (True, False)
    )
    assert (stopped.params["a"].shape, named.params["a"].shape) == ((8, 1000), (8, 8000))
    assert "stopped at 1,000 draws" in stopped.doubts[0] and not named.doubts


@pytest.fixture
def falling_short(monkeypatch):
    fall_short(monkeypatch)


@pytest.mark.slow
def test_a_fallback_is_announced_exact_and_resumable(falling_short, tmp_path, capsys):
    def fit(**options):
        return ssm.fit(model_of("counts"), DATA, checkpoint_every=0, key=0, **options)

    whole = fit()
    assert 'limit. Going on by "hmc"' in capsys.readouterr().err
    assert whole.method == "hmc" and "Pareto k" in whole.settings["handed_over"]
    assert whole.log_evidence is None
    assert_agrees(whole.params | by_row("x", whole.states), exact("counts")[0])
    with stopping(3, KeyboardInterrupt), pytest.warns(ssm.ReliabilityWarning):
        assert fit(checkpoint=tmp_path).method == ssm.load(tmp_path).method == "importance"
    with stopping(12), pytest.raises(Crash):
        fit(checkpoint=tmp_path)
    assert ssm.load(tmp_path).method == "hmc"
    assert_same(fit(checkpoint=tmp_path), whole)


@pytest.mark.validate
def test_series_that_fall_short_go_on_by_chains(falling_short):
    model, data = test_series.model_of(cases.Census()), test_series.panel(test_series.COUNTS)
    fit = ssm.fit(model, data, draws=1000, key=0)
    assert fit.settings["series_run_again"] == 3 and fit.log_evidence is None
    test_series.assert_each_is_exact(fit)
    with pytest.warns(ssm.ReliabilityWarning, match="3 of the 3 series.*bog, fen, mire"):
        ssm.fit(model, data, "importance", key=0)


@jax.custom_vjp
def _exp(x):
    return jnp.exp(x)


_exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, slope: (value * slope,))


class Backward(ssm.Process):
    """A state of two numbers, whose step has a gradient in reverse mode alone."""

    a: ssm.Scalar

    def initial(self, u):
        return dist.Normal(jnp.zeros(2), 1.0)

    def step(self, x, u):
        return dist.Normal(self.a + 0.1 * _exp(-(x**2)), 0.5)


@pytest.mark.validate
def test_a_model_without_forward_derivatives_falls_back_to_chains():
    model = ssm.Model(Backward(ssm.param(dist.Normal())), {("u", "v"): cases.Noisy(0.2)})
    data = cases.series(u=cases.gaussian_series(8), v=cases.gaussian_series(8, 2))
    fit = ssm.fit(model, data, key=0)
    assert fit.method == "hmc" and "second derivatives" in fit.settings["handed_over"]
