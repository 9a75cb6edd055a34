"""The engine's weights, mixtures and budgets, against closed forms and SciPy."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ssm_jax.fitting.methods import importance, importance_driver
from ssm_jax.fitting.methods.retry_budgets import BudgetSequence, filter_needed
from ssm_jax.samplers import tempering
from ssm_jax.samplers.importance import engine, mixture, verdict
from ssm_jax.samplers.importance.budget import Budget
from ssm_jax.samplers.importance.mixture import Mixture
from ssm_jax.samplers.importance.verdict import Verdict

KEY = jax.random.key(0)
# Of one length, so that the examples share their programs.
LOG_WEIGHTS = st.lists(st.floats(-1e6, 1e6) | st.just(-np.inf), min_size=19, max_size=19).map(
    lambda values: np.array([*values, 0.0])
)
pareto_k, next_increment = jax.jit(verdict.pareto_k), jax.jit(tempering.next_increment)
by_chain = jax.jit(importance_driver._by_chain, static_argnums=(2, 3))


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_k_finds_the_shape_of_a_tail(shape):
    draws = stats.genpareto(shape).rvs(100_000, random_state=0)
    # The estimate's sd is (1 + k) / sqrt(n), and it uses 3 sqrt(100,000) draws.
    assert abs(pareto_k(np.log(draws)) - shape) < 4 * (1 + shape) / np.sqrt(948)


@pytest.mark.parametrize(("centre", "is_poor"), [(-2.5, True), (0.5, False)])
def test_only_a_poor_proposal_is_refitted(centre, is_poor):
    """The target is the logs of two Gamma(2) numbers, which are skewed."""
    budget, standard = Budget(4096, 4, 800, 2048), Mixture.standard(2, 64)
    first = standard._replace(means=standard.means + centre)

    @jax.jit
    def draw_round(proposal, key):
        x = proposal.draw(key, budget.draws)
        target = jnp.sum(2 * x - jnp.exp(x), axis=0)
        return engine._Round(x.T, {}, (), x.T, target, target, -proposal.log_density(x), x[0, :0])

    once, last = (engine._in_rounds(draw_round, first, budget, n, KEY) for n in (0, 3))
    assert np.allclose(once.points, last.points) != is_poor
    log_weights = last.log_weights(last.log_likelihood)
    worth = verdict.effective_size(log_weights)
    assert worth > 2 * budget.enough
    gap = verdict.normalised(log_weights) @ last.points - special.digamma(2)
    assert np.abs(gap).max() < 4 * np.sqrt(special.polygamma(1, 2) / worth)


def test_a_verdict_names_what_is_wrong():
    def fault(log_weights, enough, **changes):
        ess, shape = float(verdict.effective_size(log_weights)), float(pareto_k(log_weights))
        said = Verdict(ess, enough, shape, 1.0, np.True_, np.False_, 0.0, np.False_)._replace(
            **changes
        )
        found = importance.fault_of(types.SimpleNamespace(verdict=said, weighted_draws=8000))
        assert said.is_reliable == (found is None)
        return found

    rng = np.random.default_rng(0)
    even, heavy = 0.3 * rng.normal(size=8000), np.log(1 + 0.02 * rng.pareto(0.9, 8000))
    assert fault(even, 1600) is None
    assert fault(np.zeros(8000), 1600) is None
    assert "worth only" in fault(10 * even, 1600)
    assert "worth only 0" in fault(jnp.full(8000, -np.inf), 1600)
    assert "Pareto k" in fault(heavy, 1)
    assert "R-hat of 1.020" in fault(even, 1600, r_hat=1.02)
    assert "never reached" in fault(even, 1600, is_tempered=np.False_)
    assert "more modes" in fault(even, 1600, misses_a_mode=np.True_)
    assert importance.remedy(np.array([True, False])) == ["pmmh", "hmc"]


@pytest.mark.parametrize(("shift", "scale", "agree"), [(0, 1, True), (1, 1, False), (0, 3, False)])
def test_a_group_of_draws_with_another_place_or_spread_disagrees(shift, scale, agree):
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=(1, 8000)), np.ones((1, 8000))]
    values[0, :1000] = shift + scale * values[0, :1000]
    found = jax.jit(verdict.r_hat, static_argnums=2)(values, 0.3 * rng.normal(size=8000), 8)
    assert (found < verdict.MOST_R_HAT) == agree


@given(LOG_WEIGHTS)
def test_resampling_gives_each_its_share_to_within_one(log_weights):
    shares = np.exp(log_weights - log_weights.max())
    shares /= shares.sum()
    (index,) = np.asarray(by_chain(KEY, log_weights, 1, 50))
    copies = np.bincount(index, minlength=len(shares))
    assert np.all(np.abs(copies - 50 * shares) < 1 + 1e-9) and not copies[shares == 0].any()
    assert np.all(np.diff(index) >= 0)


@given(LOG_WEIGHTS)
def test_a_stage_halves_the_effective_size_of_the_possible_particles(log_weights):
    possible, increment = (
        log_weights[np.isfinite(log_weights)],
        float(next_increment(log_weights, 1.0)),
    )

    def kept(power):
        weights = np.exp(power * (possible - possible.max()))
        return weights.sum() ** 2 / np.sum(weights**2) / len(possible)

    assert 0 < increment <= 1 and kept(increment) > 0.5 - 1e-9
    # Twelve bisections of 638 units of the logarithm leave a factor of 1.17.
    assert increment == 1 or kept(1.17 * increment) < 0.5 + 1e-9


def test_chains_share_no_weighted_draw_unless_one_has_none_of_its_own():
    log_weights = np.linspace(0, 5, 400)
    index = by_chain(KEY, log_weights, 4, 150)
    np.testing.assert_array_equal(index // 100, np.arange(4)[:, None].repeat(150, 1))
    log_weights[100:200] = -np.inf
    assert np.isfinite(log_weights[by_chain(KEY, log_weights, 4, 150)]).all()


def test_a_mixture_draws_from_the_density_that_it_states():
    shares, means = np.array([0.3, 0.7]), np.array([[0.0, 1.0], [5.0, -2.0]])
    scales = np.array([[[1.0, 0.9], [0.9, 4.0]], [[1e-6, 0.0], [0.0, 1e4]]])
    roots, degrees = np.linalg.cholesky(scales), mixture._DEGREES
    both = Mixture(*map(jnp.asarray, (shares, means, roots, np.linalg.inv(roots))))
    points = np.asarray(jax.jit(both.draw, static_argnums=1)(KEY, 20_000))
    # In each law's own units, since SciPy takes the second scale for singular.
    terms = [
        stats.multivariate_t(np.zeros(2), df=degrees).pdf(np.linalg.solve(root, gaps.T).T)
        / np.linalg.det(root)
        for root, gaps in zip(roots, points.T - means[:, None], strict=True)
    ]
    np.testing.assert_allclose(jax.jit(both.log_density)(points), np.log(shares @ terms), atol=1e-9)

    def cdf(x):
        return 0.3 * stats.t.cdf(x, degrees, 1, 2) + 0.7 * stats.t.cdf(x, degrees, -2, 100)

    assert stats.kstest(points[1], cdf).pvalue > 1e-4


def test_a_mixture_is_fitted_to_weighted_points():
    points = np.random.default_rng(0).uniform(-8, 8, 20_000)
    density = 0.2 * stats.norm.pdf(points, -3, 0.3) + 0.8 * stats.norm.pdf(points, 2, 1)
    found = jax.jit(mixture.fit, static_argnums=3)(KEY, points[None], density / density.sum(), 2)
    found = jax.tree.map(lambda x: np.ravel(x)[np.argsort(found.means.ravel())], found)
    even = mixture._EVEN_SHARE
    # The narrow law has about 1,300 effective points.
    np.testing.assert_allclose((found.shares - even / 2) / (1 - even), [0.2, 0.8], atol=0.02)
    np.testing.assert_allclose(found.means, [-3, 2], atol=0.06)
    np.testing.assert_allclose(found.roots, [0.3, 1], rtol=0.08)


@pytest.mark.parametrize("has_path", [True, False])
@pytest.mark.parametrize("fixed_size", [None, 1, 4, 500])
@pytest.mark.parametrize(("rows", "is_diffuse"), [(10, False), (1000, False), (10, True)])
@pytest.mark.parametrize("starts_small", [True, False])
def test_the_tries_end_however_each_one_fails(has_path, fixed_size, rows, is_diffuse, starts_small):
    budgets = BudgetSequence(
        Budget(4096, 4, 800, 2048), has_path, fixed_size, is_diffuse, starts_small, rows
    )
    variances = np.array([0, *np.geomspace(1e-3, 1e5, 50), np.inf, np.nan])
    failed, rounds = {budgets.lowest}, 0
    while failed:
        rounds += 1
        # Two of low effort, the sizes of filter, one with more starts, and a bootstrap filter.
        assert rounds <= 7, failed
        failed = {
            budgets.after(each, *faults)
            for each in failed
            for faults in itertools.product(
                set(filter_needed(each, variances).tolist()), (False, True)
            )
        } - {None}
        if fixed_size and has_path:
            assert {each.filter_size for each in failed} <= {fixed_size}
    assert rounds > 1
