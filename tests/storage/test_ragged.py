"""Paths of unlike lengths take the memory of their own rows, and read as if they were padded."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax.storage import ragged
from tests import cases
from tests.fitting.independent import test_series as independent


@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.integers(0, 99))
def test_each_operation_is_that_of_the_padded_array(lengths, seed):
    rng, lengths = np.random.default_rng(seed), np.array(lengths)
    every, rows = np.arange(len(lengths)), np.minimum(np.arange(max(lengths)), lengths[:, None] - 1)
    padded, other = rng.normal(size=(2, 2, 3, len(lengths), 9, 2))[:, :, :, every[:, None], rows]
    held, some = ragged.Ragged.of(padded, lengths), rng.permutation(every)[: 1 + seed % 3]
    assert held.cells.size == 12 * lengths.sum()
    np.testing.assert_array_equal(held.padded(), padded)
    np.testing.assert_array_equal(held.final(), padded[:, :, :, -1])
    own = padded[:, :, some, : lengths[some].max()]
    np.testing.assert_array_equal(held.of_sites(some).padded(), own)
    index = rng.integers(6, size=(2, 3, len(lengths)))
    resampled = padded.reshape(6, *padded.shape[2:])[index, every]
    np.testing.assert_array_equal(held.resampled(index).padded(), resampled)
    held.overwrite(some, other[:, :, some])
    padded[:, :, some] = other[:, :, some]
    np.testing.assert_array_equal(held.padded(), padded)


@pytest.mark.slow
def test_a_fit_holds_the_rows_that_exist():
    series = {f"s{n}": cases.gaussian_series(3, n) for n in range(5)}
    data = independent.panel({"long": cases.gaussian_series(40), **series})
    model = ssm.Model(
        cases.AR1(a=ssm.param(ssm.dist.Normal(0.3, 1e-6))), {"y": cases.Noisy()}, sites="separate"
    )
    fit = ssm.fit(model, data, progress=False, key=0)
    assert jax.tree.leaves(fit.paths)[0].shape == (4, 500, 55)
    assert fit.states.shape == (4, 500, 6, 40)
    exact = ssm.smooth(ssm.Model(cases.AR1(), {"y": cases.Noisy()}), data)
    mean, sd = (np.asarray(x)[data.real_rows] for x in (exact.smoothed_mean, exact.smoothed_sd))
    table = fit.state_summary()
    assert table.index.unique(0).tolist() == list(data.sites)
    assert (abs(table["mean"] - mean) < 4.5 * sd / 1000**0.5).all()
    future = ssm.forecast(fit, horizon=1, origin="own", progress=False, key=0)
    ssm.plot.forecast(future, fit, site="s3")
