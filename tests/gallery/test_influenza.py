import pytest

from tests.gallery import pages

CORI = {
    8: (1.4145, 0.2157),
    20: (1.3931, 0.1145),
    30: (1.3766, 0.0696),
    45: (1.0848, 0.0255),
    60: (0.8508, 0.0412),
    92: (0.8744, 0.1955),
}


@pytest.mark.validate
def test_a_constant_r_has_coris_posterior_and_a_wandering_one_follows_the_wave():
    page = pages.run("influenza")
    number = page.fit.state_summary().loc["R"]
    assert number.loc[28, "q025"] > 1 > number.loc[55, "q975"]
    for last, (mean, sd) in CORI.items():
        found = page.cori(last).summary().loc["R"]
        error = 4 * sd / found["ess"] ** 0.5
        assert [found["mean"], found["sd"]] == pytest.approx([mean, sd], abs=error)
