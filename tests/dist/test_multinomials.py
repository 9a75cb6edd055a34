import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from ssm_jax import dist
from tests.dist.marks import float64_is_long

DRAWS, TOTAL = 100_000, 14
PROBS, RATES, DT = np.array([0.15, 0.6, 0.25]), np.array([2.0, 0.5]), 0.4
LEAVING = -np.expm1(-RATES.sum() * DT) * RATES / RATES.sum()
OUTCOMES = np.array([c for c in itertools.product(range(TOTAL + 1), repeat=3) if sum(c) == TOTAL])

FAMILIES = {
    "multinomial": (
        lambda n: dist.Multinomial(n, logits=np.log(PROBS) + 3),
        lambda n: stats.multinomial(n, PROBS),
    ),
    "dirichlet": (
        lambda n: dist.DirichletMultinomial(2 * PROBS, n),
        lambda n: stats.dirichlet_multinomial(2 * PROBS, n),
    ),
    "euler": (
        lambda n: dist.EulerMultinomial(n, RATES, DT),
        lambda n: stats.multinomial(n, [*LEAVING, 1 - LEAVING.sum()]),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
@float64_is_long
def test_draws_and_log_prob_match_scipy(family, precision):
    ours, exact = FAMILIES[family]
    classes, totals = 2 if family == "euler" else 3, np.array([TOTAL, 10**7])
    large = np.round(exact(totals[1]).mean() + np.array([900, -1500, 600]))
    large[2] = totals[1] - large[:2].sum()
    values = np.stack([OUTCOMES, np.broadcast_to(large, OUTCOMES.shape)], axis=1)[..., :classes]

    @jax.jit
    def run(totals, values):
        law = ours(totals)
        return law.sample(jax.random.key(0), (DRAWS,)), law.log_prob(values), law.noise_free()

    draws, log_prob, mean = (np.asarray(array, float) for array in run(totals, values))
    tolerance = 1e-3 if precision == "float32" else 1e-6
    np.testing.assert_allclose(log_prob[:, 0], exact(TOTAL).logpmf(OUTCOMES), atol=tolerance)
    assert log_prob[0, 1] == pytest.approx(exact(totals[1]).logpmf(large), abs=tolerance)
    np.testing.assert_allclose(mean, [exact(n).mean()[:classes] for n in totals], rtol=1e-5)

    assert draws.min() >= 0 and (family == "euler" or (draws.sum(-1) == totals).all())
    expected = DRAWS * exact(TOTAL).pmf(OUTCOMES)
    seen = np.histogram2d(*draws[:, 0, :2].T, bins=np.arange(TOTAL + 2))[0][tuple(OUTCOMES.T[:2])]
    cells = np.where(expected > 10, np.arange(len(seen)), expected.argmax())
    seen, expected = (np.bincount(cells, v)[np.unique(cells)] for v in (seen, expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-4
    squares = (draws[:, 1] - mean[1]) ** 2
    variance = np.diag(exact(totals[1]).cov())[:classes]
    assert (abs(squares.mean(0) - variance) < 4 * stats.sem(squares)).all()


@float64_is_long
def test_euler_multinomial_edges(precision):
    rates = np.array([[1, 0, 0], [0, 0, 0], [0, 1e9, 0], [1e9, 1e9, 0], [1, -1, 0], [np.inf, 0, 0]])

    def one(key, rates):
        law = dist.EulerMultinomial(50, rates)
        draws = law.sample(key, (200,))
        return draws, law.log_prob(draws)

    draws, log_prob = map(
        np.asarray, jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 6), rates)
    )
    assert (draws[0, :, 1:] == 0).all() and draws[0].max() <= 50
    expected = stats.binom.logpmf(draws[0, :, 0], 50, -np.expm1(-1))
    np.testing.assert_allclose(log_prob[0], expected, atol=1e-4)
    assert (draws[1] == 0).all() and (draws[2] == [0, 50, 0]).all()
    np.testing.assert_allclose(log_prob[1:3], 0, atol=1e-6)
    assert (draws[3].sum(-1) == 50).all() and (draws[3, :, 2] == 0).all()
    assert np.isnan(draws[4:]).all()


def test_a_fraction_of_an_individual_follows_the_expected_flow():
    sample = jax.jit(lambda n: dist.EulerMultinomial(n, RATES, DT).sample(0, (DRAWS,)))
    draws = np.asarray(sample(2.4))
    assert draws.sum(-1).max() <= 2.4
    assert (abs(draws.mean(0) - 2.4 * LEAVING) < 4 * stats.sem(draws)).all()


def test_empty_classes_and_wrong_totals():
    @jax.jit
    def run(total, probs, value):
        law = dist.Multinomial(total, probs)
        return law.sample(jax.random.key(0)), law.log_prob(value)

    probs = np.array([[0, 1, 0], [1, 0, 0], [0.2, 0.3, 0.5], [0, 0, 1], [0, 0, 1]])
    values = np.array([[0, 7, 0], [6, 1, 0], [0, 0, 0], [0, 0, 6], [-1, 0, 8]])
    draws, log_prob = run(np.array([7, 7, 0, 7, 7]), probs, values)
    assert draws.tolist() == [[0, 7, 0], [7, 0, 0], [0, 0, 0], [0, 0, 7], [0, 0, 7]]
    np.testing.assert_allclose(log_prob, [0, -np.inf, 0, -np.inf, -np.inf], atol=1e-12)


def test_dirichlet_multinomial_at_extreme_concentrations(float32):
    @jax.jit
    def run(concentration):
        law = dist.DirichletMultinomial(concentration, 20)
        return law.sample(jax.random.key(0), (100,)), law.log_prob(np.array([3, 12, 5]))

    draws, log_prob = run(np.outer([1e-6, 1e9], PROBS))
    assert (np.max(draws[:, 0], axis=-1) == 20).all()
    assert log_prob[1] == pytest.approx(stats.multinomial.logpmf([3, 12, 5], 20, PROBS), abs=1e-4)
