import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssm_jax.uncertainty.regression import Known, conditional_mean

SIZE, COPIES = 4000, 5
SOURCES = np.repeat(np.arange(SIZE), COPIES)
BATCHES = SOURCES * 40 // SIZE
MEANS = {
    "wave": (1, lambda x: np.sin(4 * x[0])),
    "rare event": (1, lambda x: 1.0 * (x[0] > 2)),
    "skewed product": (2, lambda x: np.exp(0.6 * x[0] + 0.4 * x[1])),
    "threshold in a sum": (4, lambda x: 1.0 * (x[0] + x[1] - x[2] > 0.5)),
    "switched effect": (3, lambda x: (x[0] > 0.5) * x[1]),
    "one product among many": (30, lambda x: x[3] * x[7]),
    "square of a sum": (15, lambda x: x.sum(axis=0) ** 2),
    "many small effects": (150, lambda x: x.sum(axis=0)),
    "one threshold among many": (150, lambda x: x[0] + 2 * (x[1] > 0)),
}


@pytest.mark.parametrize("name", MEANS)
def test_it_recovers_nine_tenths_of_a_known_mean_under_as_much_noise(name):
    rng, (count, function) = np.random.default_rng(0), MEANS[name]
    values = rng.normal(size=(SIZE, count))[SOURCES]
    mean = function(values.T)
    outcome = mean + mean.std() * rng.normal(size=len(mean))
    fitted = conditional_mean(outcome[:, None], Known(values, BATCHES))[:, 0]
    assert np.mean((fitted - mean) ** 2) < 0.1 * mean.var()


def test_a_slow_chain_of_unrelated_numbers_explains_nothing():
    rng, chain = np.random.default_rng(0), np.zeros((SIZE, 9))
    for row in range(1, SIZE):
        chain[row] = 0.95 * chain[row - 1] + rng.normal(size=9)
    outcomes, values = chain[SOURCES, :1], chain[SOURCES, 1:]
    assert np.ptp(conditional_mean(outcomes, Known(values, BATCHES))) == 0
    # Folds that ignore the chain would be fooled.
    mixed = conditional_mean(outcomes, Known(values, np.arange(len(values)) % 40))
    assert mixed.var() > 0.1 * outcomes.var()


def test_a_discrete_source_may_have_any_effect():
    rng = np.random.default_rng(0)
    member, effects = rng.integers(200, size=len(SOURCES)), rng.normal(size=200)
    outcome = effects[member] + rng.normal(size=len(member))
    known = Known(rng.normal(size=(200, 1))[member], BATCHES)
    # Each mean comes from 80 draws, so its error has the variance 1 / 80.
    assert np.mean((conditional_mean(outcome[:, None], known)[:, 0] - effects[member]) ** 2) < 0.02


@given(st.integers(2, 300), st.integers(0, 4), st.integers(0, 2**16), st.floats(0, 0.5))
def test_any_draws_give_a_mean_within_their_range(draws, count, seed, blank):
    rng = np.random.default_rng(seed)
    values = np.round(rng.standard_cauchy((draws, count)) * 10.0 ** rng.integers(-1, 9, count))
    outcomes = np.c_[values.sum(axis=1), np.full(draws, 0.1), rng.normal(size=draws)]
    values[rng.random(values.shape) < blank] = np.nan
    outcomes[1:, 2][rng.random(draws - 1) < blank] = np.nan
    fitted = conditional_mean(outcomes, Known(values, np.arange(draws) % 40))
    np.testing.assert_array_equal(np.isnan(fitted), np.isnan(outcomes))
    slack = 1e-9 * np.nanmax(abs(outcomes), axis=0)
    assert not (fitted < np.nanmin(outcomes, axis=0) - slack).any()
    assert not (fitted > np.nanmax(outcomes, axis=0) + slack).any()
