import dataclasses

import arviz
import numpy as np
import xarray as xr
from scipy import stats

from tests.checks import exact


def test_leave_one_out_matches_the_exact_one(correct):
    y, tree = correct.data["y"], correct.to_arviz()
    rows = np.flatnonzero(~np.isnan(y))
    assert tree.posterior["state"].dims == ("chain", "draw", "year")
    assert tree.observed_data["y"]["y_year"].values.tolist() == (1900 + rows).tolist()
    expected = stats.norm.logpdf(y, correct.states, 0.6)[..., rows]
    np.testing.assert_allclose(tree.log_likelihood["y"], expected)
    errors = tree.posterior_predictive["y"].values - correct.states[..., rows]
    assert stats.kstest(errors.ravel(), stats.norm(0, 0.6).cdf)[1] > 1e-3

    (mean, cov), seen = exact.joint(len(y)), np.ix_(rows, rows)
    precision = np.linalg.inv(cov[seen] + 0.36 * np.eye(len(rows)))
    variance = 1 / np.diag(precision)
    truth = stats.norm.logpdf(precision @ (y - mean)[rows] * variance, 0, np.sqrt(variance))
    loo = arviz.loo(tree, pointwise=True, reff=1.0)
    found = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    assert np.median(abs(found.values - truth)) < 2 / np.sqrt(4000)


def test_the_key_sets_the_predictive_draws(correct):
    first, again, other = (correct.to_arviz(key=k).posterior_predictive["y"] for k in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


def test_sites_and_pytree_states(herd, tmp_path):
    tree, data = herd.to_arviz(), herd.data
    assert tree.posterior["growth"].dims == ("chain", "draw", "park")
    classes = tree.posterior["classes"].isel(chain=0, draw=0).sel(park="S")
    assert np.isnan(classes.sel(year=[1901, 1959])).all()
    np.testing.assert_array_equal(classes.sel(year=1902), herd.states["classes"][0, 0, 1, 0])

    def log_likelihood(stream, cell):
        return tree.log_likelihood[stream].sel({f"{stream}_year": cell}).values

    z, level = herd.states["classes"][0, 0], data["level/m"]
    counts = [data["a"][1, 1], data["b"][1, 1]]
    expected = {
        ("young+old", "N 1903"): stats.poisson.logpmf(data["old"][0, 3], z[0, 3, 1]),
        ("a+b", "S 1903"): stats.multinomial.logpmf(counts, 20, z[1, 1] / z[1, 1].sum()),
        ("level_per_m", "S 1902"): stats.norm.logpdf(level[1, 0]),
        ("level_per_m", "S 1903"): stats.laplace.logpdf(level[1, 1], level[1, 0], 0.5),
    }
    for place, value in expected.items():
        np.testing.assert_allclose(log_likelihood(*place), value)
    assert "N 1904" not in tree.log_likelihood["young+old_year"]
    assert set(tree.posterior_predictive.data_vars) == {"young", "old"}
    assert "total=" in tree.posterior.attrs["not_replicated"]
    assert list(arviz.summary(tree, var_names="growth", kind="stats").index) == [
        "growth[N]",
        "growth[S]",
    ]
    tree.to_netcdf(str(tmp_path / "fit.nc"), engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "fit.nc", group="constant_data", engine="h5netcdf")
    assert saved["rain"].sel(park="S", year=1902) == data["rain"][1, 0]


def test_a_fit_without_paths_or_model_has_no_pointwise_groups(correct):
    outside = dataclasses.replace(correct, states=None).to_arviz()
    assert outside.posterior["final_state"].shape == (2, 2000)
    for tree in (outside, dataclasses.replace(correct, model=None).to_arviz()):
        assert not hasattr(tree, "log_likelihood")
        assert "lacks" in tree.posterior.attrs["not_replicated"]
