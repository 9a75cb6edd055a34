import re

import jax
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.numerics.mesh import as_mesh
from tests import oracles
from tests.cases import AR1, Noisy, gaussian_series, series
from tests.filters import models
from tests.filters.models import COUNTS, GAUSSIAN, POISSON, Y, assert_mean, replicated, written
from tests.scale import launch, programs

# Each of four devices deals 8 of its 9 particles, and keeps one.
UNEVEN = 36
LARGE = 4 * 4 * 1213
LONG = gaussian_series(400)
BOXED = np.array([0.2, -0.5, 0.0, 0.7])


def essentials(devices):
    gaussian = replicated(GAUSSIAN, series(y=Y), UNEVEN, devices=devices)

    def large(key):
        options = {"num_particles": LARGE, "store": "particles", "devices": devices, "key": key}
        return ssm.particle_filter(models.LAGGED, models.LAGGED_DATA, **options)

    def single(key):
        options = {"num_particles": LARGE, "devices": devices, "key": key}
        return ssm.particle_filter(POISSON, series(y=COUNTS), **options)

    program = jax.jit(large).lower(0).compile()
    stored = program(0)
    with jax.enable_x64(False):
        faults = programs.faults(jax.make_jaxpr(single)(0), (LARGE, LARGE // 4))
    own = jax.make_mesh((2, 2), ("a", "b"))
    placed = jax.device_put(jax.random.key(0), jax.NamedSharding(own, jax.P()))
    on_own = ssm.particle_filter(
        GAUSSIAN, series(y=Y), num_particles=UNEVEN, devices=own, key=placed
    )
    with pytest.raises(ValueError) as uneven:
        ssm.particle_filter(GAUSSIAN, series(y=Y), num_particles=1001, devices=devices, key=0)
    with jax.set_mesh(own), pytest.raises(ValueError) as inside:
        as_mesh(own)
    return {
        "log_likelihood": gaussian.log_likelihood,
        "resampled": gaussian.resampled,
        "program": program.as_text(),
        "ancestors": stored.ancestors,
        "faults": sorted(faults),
        "refusals": [str(uneven.value), str(inside.value)],
        "on own mesh": on_own.log_likelihood,
        **stored.particles,
    }


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return launch.run(f"{__name__}:essentials", "four devices", tmp_path_factory.mktemp("filter"))


def test_the_likelihood_is_unbiased(found):
    assert_mean(np.exp(found["log_likelihood"] - oracles.gaussian(Y)[0]), 1)
    assert 0 < found["resampled"][:, 1:].mean() < 1


def test_no_device_holds_more_than_its_share(found):
    shapes = re.findall(r"\b[a-z]+\d*\[([\d,]+)\]", str(found["program"]))
    lengths = {int(length) for shape in shapes for length in shape.split(",")}
    assert LARGE // 4 in lengths
    assert max(lengths) < 1.01 * LARGE / 4


def test_ancestors_index_the_whole_population_and_cross_devices(found):
    ancestors = found["ancestors"][1:]
    parents = np.take_along_axis(found["now"][:-1], ancestors, axis=1)
    np.testing.assert_array_equal(found["past"][1:], parents)
    assert set(ancestors[:, : LARGE // 4].ravel() // (LARGE // 4)) == {0, 1, 2, 3}
    assert len(np.unique(found["now"][-1])) == LARGE


def test_it_is_fit_for_gpus(found):
    assert found["faults"].tolist() == []


def test_particles_that_cannot_be_shared_are_refused(found):
    assert "such as 1004, not 1001" in found["refusals"][0]


def test_a_users_mesh_serves_with_arrays_on_it_but_not_as_the_context(found):
    assert found["on own mesh"] == pytest.approx(found["log_likelihood"][0], rel=1e-10)
    assert "Make this call outside" in found["refusals"][1]


def variants(devices):
    def slope(c, key):
        model, options = ssm.Model(AR1(c=c), {"y": Noisy()}), {"devices": devices, "key": key}
        return ssm.particle_filter(
            model, series(y=Y), num_particles=UNEVEN, **options
        ).log_likelihood

    skewed = replicated(POISSON, series(y=COUNTS), 100, devices=devices, ess_threshold=1)
    guides = {"proposal": "auto", "look_ahead": "auto", "resampler": "stratified"}
    guided = replicated(POISSON, series(y=COUNTS), UNEVEN, devices=devices, **guides)
    box = written(
        lambda x, u: dist.Normal(0.0, 1.0),
        lambda x, u: dist.Uniform(x - 0.4, x + 0.4),
        lambda u: dist.Normal(0.0, 1.0),
    )
    boxed = replicated(box, series(y=BOXED), 16, count=8000, devices=devices)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(slope), (None, 0)))(0.2, np.arange(4000))
    found = {
        "skewed": skewed.log_likelihood,
        "skewed mean": skewed.mean[:, -1],
        "guided": guided.log_likelihood,
        "boxed": boxed.log_likelihood,
        "value": value,
        "gradient": gradient,
    }
    for name, where in {"long": devices, "long, alone": None}.items():
        result = replicated(GAUSSIAN, series(y=LONG), 128, count=300, devices=where)
        found[name], found[f"{name} ess"] = result.log_likelihood, result.ess[:, -100:].mean(axis=1)
    return found


@pytest.fixture(scope="module")
def more(tmp_path_factory):
    return launch.run(f"{__name__}:variants", "four devices", tmp_path_factory.mktemp("variants"))


@pytest.mark.validate
def test_a_skewed_filter_agrees_with_quadrature(more):
    log_likelihood, mean, _ = oracles.poisson(COUNTS)
    ratio = np.exp(more["skewed"] - log_likelihood)
    assert_mean(ratio, 1)
    assert_mean(ratio * (more["skewed mean"] - mean[-1]), 0)
    assert_mean(np.exp(more["guided"] - log_likelihood), 1)


@pytest.mark.validate
def test_a_device_with_only_impossible_particles_adds_no_bias(more):
    exact = np.prod((stats.norm.cdf(BOXED + 0.4) - stats.norm.cdf(BOXED - 0.4)) / 0.8)
    assert_mean(np.exp(more["boxed"]) / exact, 1)


@pytest.mark.validate
def test_the_gradient_is_the_score(more):
    low, exact, high = (oracles.gaussian(Y, c=0.2 + h)[0] for h in (-1e-5, 0, 1e-5))
    assert_mean(np.exp(more["value"] - exact) * more["gradient"], (high - low) / 2e-5)


@pytest.mark.validate
def test_a_long_series_is_filtered_as_well_as_on_one_device(more):
    # A log-likelihood is low by half its variance, so this compares the variances too.
    assert_mean(more["long"] - more["long, alone"], 0)
    # Devices that drifted apart would leave a quarter of the effective sample.
    assert more["long ess"].mean() > 0.95 * more["long, alone ess"].mean()
