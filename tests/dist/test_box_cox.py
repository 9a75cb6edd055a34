"""The Box-Cox observation, against SciPy's normal and its own draws."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from ssm_jax.dist import box_cox
from ssm_jax.dist.box_cox import BoxCox, BoxCoxNormal, Interval


def law(resolution, is_signed=0.0):
    return BoxCoxNormal(BoxCox(0.3, 3.0, 1.0, 2.0, is_signed, resolution), -0.2, 0.5, 2.0, 0.1)


@given(st.floats(0.001, 1), st.floats(0, 1e4))
def test_the_transform_is_box_and_coxs_up_to_its_knot_and_inverts(power, y):
    transform = BoxCox(power, 3.0, 1.0, 2.0, 0.0, 0.0)
    if y <= 5:
        assert transform(y) == pytest.approx(special.boxcox((y + 1) / 3, power), abs=1e-12)
    assert transform.inverse(transform(y)) == pytest.approx(y, abs=1e-9)


@pytest.mark.parametrize("low", [-1e10, -30, -4, -0.7, 0.2, 3, 25])
@pytest.mark.parametrize("width", [0.1, 0.3, 2.0])
def test_a_truncated_normal(low, width, precision):
    high = width - 1 if low < -100 else low + width
    interval = Interval(*np.array([low, high, np.log(width)]))
    found, exact = box_cox.truncated(interval, 0.0, 1.0), stats.truncnorm(max(low, -50), high)
    middle = np.clip(0, low, high)
    log_mass = stats.norm.logpdf(middle) - exact.logpdf(middle)
    # A narrow interval is taken to second order in its width, times its distance.
    rough = (width * low) ** 2 / 12 if width < box_cox.NARROW and low > -100 else 0
    assert found.log_probability == pytest.approx(log_mass, abs=1e-3 + rough**2 / 10)
    assert found.mean == pytest.approx(exact.mean(), abs=1e-3 + min(rough, width / 2))
    if abs(high) < 5:
        assert found.information == pytest.approx(1 - exact.var(), abs=2e-3)
        draws = box_cox.truncated_draw(interval, 0.0, 1.0, (np.arange(200) + 0.5) / 200)
        assert stats.kstest(draws, exact.cdf).statistic < 0.01


def test_counts_have_the_masses_and_the_distribution_function_of_their_draws():
    counts, draws = np.arange(200.0), law(1.0).sample(jax.random.key(0), (100_000,))
    masses = np.exp(law(1.0).log_prob(counts))
    np.testing.assert_allclose(masses.cumsum(), law(1.0).cdf(counts), atol=1e-4)
    assert masses.sum() == pytest.approx(1, abs=1e-4)
    found = np.bincount(np.asarray(draws, int))[:12] / len(draws)
    assert (abs(found - masses[:12]) < 4 * np.sqrt(masses[:12] / len(draws))).all()


@pytest.mark.parametrize("is_signed", [0.0, 1.0])
def test_measurements_have_a_density_and_any_zeros_a_mass(is_signed):
    own, y = law(0.0, is_signed), np.linspace(-60 * is_signed + 1e-9, 120, 60_001)
    at_zero = 0 if is_signed else np.exp(own.log_prob(0.0))
    assert at_zero + integrate.simpson(np.exp(own.log_prob(y)), x=y) == pytest.approx(1, abs=1e-5)
