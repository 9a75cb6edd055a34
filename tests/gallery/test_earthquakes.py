import numpy as np
import pytest

import ssm_jax as ssm
from tests.gallery import pages


@pytest.mark.validate
def test_the_maxima_are_the_printed_ones():
    page = pages.run("earthquakes")
    assert page.best.log_likelihood == pytest.approx(-342.3183, abs=1e-3)
    np.testing.assert_allclose(page.best.estimate["rises"].cumsum(), [15.472, 26.125], atol=0.01)
    np.testing.assert_allclose(np.diag(page.best.estimate["moves"]), [0.9340, 0.8715], atol=1e-3)

    with pytest.warns(ssm.ReliabilityWarning, match=r"moves\[2, 0\] is on a boundary"):
        best = ssm.mle(page.with_regimes(3), page.data, progress=False, key=0)
    assert best.log_likelihood == pytest.approx(-329.4603, abs=1e-4)
    np.testing.assert_allclose(best.estimate["rises"].cumsum(), [13.146, 19.721, 29.714], atol=1e-3)
