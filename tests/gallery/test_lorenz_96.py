import pytest

from tests.gallery import pages

PRINTED = {"24 members": 0.18, "7 members, localised": 0.22}


@pytest.mark.validate
def test_the_errors_are_within_a_tenth_of_those_that_dapper_prints():
    errors = pages.run("lorenz-96").errors[400:].mean()
    for name, printed in PRINTED.items():
        assert errors[name] == pytest.approx(printed, rel=0.1)
    assert errors["7 members, smoothed"] < errors["7 members, localised"]
