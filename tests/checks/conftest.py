import numpy as np
import pytest
from scipy import signal

from tests import cases
from tests.checks import exact

ROWS = 150


@pytest.fixture(scope="session")
def correct():
    y = cases.gaussian_series(ROWS)
    y[[5, 6, 40]] = np.nan
    return exact.fit_to(y)


@pytest.fixture(scope="session")
def autocorrelated():
    """Process errors that follow an AR(1)."""
    rng = np.random.default_rng(0)
    errors = signal.lfilter([0.5], [1, -0.8], rng.normal(size=ROWS))
    return exact.fit_to(1 + signal.lfilter([1], [1, -0.7], errors) + 0.6 * rng.normal(size=ROWS))


@pytest.fixture(scope="session")
def alternating():
    """Observation errors of the right variance and negative autocorrelation: a faint misfit."""
    rng, errors = np.random.default_rng(1), [0.0]
    for _ in range(ROWS - 1):
        errors.append(-0.8 * errors[-1] + 0.6 * rng.normal())
    return exact.fit_to(cases.ar1_path(ROWS) + 0.6 * np.array(errors))


@pytest.fixture(scope="session")
def overdispersed():
    return exact.fit_to(cases.ar1_path(ROWS) + 1.2 * np.random.default_rng(1).normal(size=ROWS))


@pytest.fixture(scope="session")
def herd():
    return exact.herd_fit()
