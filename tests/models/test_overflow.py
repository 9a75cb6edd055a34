import numpy as np
import pytest

import ssm_jax as ssm
from tests import cases


@pytest.mark.parametrize("call", [ssm.forecast, ssm.partition])
def test_a_growth_rate_that_overflows_a_count_state_is_reported(call):
    process = ssm.models.Exponential(sigma=0, demographic=True)
    model = ssm.Model(process, {"y": ssm.models.Poisson()})
    rates = np.append(np.zeros(99), 800.0)
    fit = ssm.Fit.from_draws(
        model, cases.series(y=[50]), params={"r": rates}, final_state=np.full(100, 50.0)
    )
    with pytest.warns(ssm.ReliabilityWarning) as caught:
        result = call(fit, horizon=2, draws=1000, key=0)
    assert any("10 of 1,000 draws overflowed" in str(each.message) for each in caught)
    if call is ssm.forecast:
        assert result.num_failed.tolist() == [10, 10] and np.nanmin(result.draws) >= 0
    else:
        assert np.isfinite(result.terms).all().all()
