import numpy as np
import pytest
from scipy import stats

from ssm_jax.uncertainty.intervals import narrowing
from ssm_jax.uncertainty.regression import Known, conditional_mean

DRAWS, ENDS = 40_000, [0.025, 0.975]
# The law of the outcome, given a standard normal number.
LAWS = {
    "normal": lambda x: stats.norm(x, 1),
    "only the spread": lambda x: stats.norm(0, np.exp(0.5 * x)),
    "skewed": lambda x: stats.lognorm(0.5, scale=np.exp(0.4 * x)),
    "two regimes": lambda x: stats.norm(6.0 * (x > 0), 1),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_narrowing_is_that_of_the_exact_conditional_intervals(name):
    rng = np.random.default_rng(0)
    law = LAWS[name](x := rng.normal(size=DRAWS))
    outcome, known = law.rvs(random_state=rng), Known(x[:, None], np.arange(DRAWS) % 40)
    exact = 1 - np.mean(law.ppf(ENDS[1]) - law.ppf(ENDS[0])) / np.ptp(np.quantile(outcome, ENDS))
    fitted = conditional_mean(outcome[:, None], known)[:, 0]
    # The width between these quantiles of so many draws has an error of 0.5%, or 0.8% if skewed.
    assert narrowing(outcome, fitted, known) == pytest.approx(exact, abs=0.025)
    assert exact > 0.1


def test_an_interval_that_often_ends_at_extinction():
    rng = np.random.default_rng(0)
    x = rng.normal(size=DRAWS)

    def of(z):
        return np.log(np.maximum(1000 * (1.5 + z), 0.5))

    outcome, known = of(0.7 * x + rng.normal(size=DRAWS)), Known(x[:, None], np.arange(DRAWS) % 40)
    after = np.mean(of(0.7 * x + 1.96) - of(0.7 * x - 1.96))
    fitted = conditional_mean(outcome[:, None], known)[:, 0]
    exact = 1 - after / np.ptp(np.quantile(outcome, ENDS))
    # One of the 16 groups straddles the point at which the lower end leaves the floor.
    assert narrowing(outcome, fitted, known) == pytest.approx(exact, abs=1 / 32)
