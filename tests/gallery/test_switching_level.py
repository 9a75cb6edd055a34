import numpy as np
import pytest

import ssm_jax as ssm
from tests.filters.models import assert_mean, replicated
from tests.gallery import pages
from tests.switching import enumerated


@pytest.mark.validate
def test_the_fit_holds_the_truth_and_the_filter_agrees_with_enumeration():
    page, truth = pages.run("switching-level"), {"storm": 2.0, "tau": 0.3}
    for name, row in page.fit.summary().iterrows():
        assert abs(row["mean"] - truth[name]) < 3 * row["sd"]
    # The twelve rows about the largest jump.
    y = np.asarray(page.data["y"], float)
    y = y[max(np.abs(np.diff(y)).argmax() - 6, 0) :][:12]
    short = ssm.Data.from_arrays({"y": y})
    found = replicated(page.model, short, 100, 500, params=truth, proposal="rao_blackwell")
    exact = enumerated(y, **truth, chances=(0.1, 0.5))
    assert_mean(np.exp(found.log_likelihood - exact.log_likelihood), 1)
