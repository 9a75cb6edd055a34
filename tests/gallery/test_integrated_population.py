import numpy as np
import pytest

from tests.gallery import pages

# Means and sds, from 18,000 effective draws on an exact sum over the population's size.
ANSWERS = {
    "sj": (0.2571, 0.0180),
    "sa": (0.5194, 0.0264),
    "p": (0.6194, 0.0368),
    "f": (3.832, 0.116),
    "sigma": (3.46, 2.19),
    "last": (43.3, 3.5),
}


@pytest.mark.validate
def test_the_posterior_is_that_of_the_exact_sum():
    fit = pages.run("integrated-population").fit
    print(fit, fit.settings)
    draws = fit.params | {"last": fit.model.process.quantity(fit.final_state)}
    error = np.sqrt(1 / fit.summary()["ess"].min() + 1 / 18_000)
    for name, (mean, sd) in ANSWERS.items():
        assert abs(draws[name].mean() - mean) < 4 * error * sd, name
        # The sd of a skewed variable such as sigma is twice as noisy as its mean.
        assert abs(draws[name].std() / sd - 1) < (8 if name == "sigma" else 4) * error, name

    fixed = fit.model.with_params({"sj": 0.25, "sa": 0.5, "p": 0.6, "f": 4.0, "sigma": 5.0})
    terms = [fixed.auxiliary[name].log_likelihood() for name in ("marray", "nestlings")]
    np.testing.assert_allclose(terms, [-98.4091, -39.4852], atol=1e-4)
