import jax
import numpy as np
import pytest

import ssm_jax as ssm
from tests.gallery import pages

# KFAS gives each of the 13 diffuse numbers a density of 1.
TO_KFAS = 13 * 0.5 * np.log(2 * np.pi)


@pytest.mark.validate
def test_the_maximum_and_the_effect_of_the_law_are_those_of_kfas():
    page = pages.run("van-drivers")
    best, effect = page.best, page.effect
    assert best.estimate["sigma_level"] == pytest.approx(0.02440, abs=3e-4)
    assert best.log_likelihood + TO_KFAS == pytest.approx(-488.8707, abs=5e-3)
    assert effect.mean() == pytest.approx(-0.278, abs=4 * 0.148 / effect.size**0.5)

    with jax.enable_x64(False):
        found = ssm.smooth(page.model, page.data, params={"sigma_level": 0.0245}, key=2)
    assert found.log_likelihood + TO_KFAS == pytest.approx(-488.862, abs=0.05)
    error = 0.148 / float(found.ess[0]) ** 0.5
    assert found.smoothed_mean["effect_law"][0] == pytest.approx(-0.278, abs=4 * error)
    assert found.smoothed_sd["effect_law"][0] == pytest.approx(0.148, abs=3 * error)
