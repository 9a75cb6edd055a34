"""`ssm.fit` on a user's own kernel, and on the built-in ones with a user's own pieces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from tests import cases
from tests.fitting.methods.test_exact_posteriors import SERIES, exact, model_of
from tests.outside import assert_agrees, by_row
from tests.storage.test_checkpoint import assert_same, crashed, fit

pytestmark = pytest.mark.usefixtures("optimised")
OFFSET = 0.0


class State(NamedTuple):
    position: jax.Array
    logdensity: jax.Array
    path: jax.Array


class Info(NamedTuple):
    chance: jax.Array
    not_one_number: jax.Array


class Barker(ssm.MCMC):
    """PMMH with Barker's rule. Only at an `OFFSET` of 0 is it right."""

    num_particles: int = 16
    warmup: int = 300

    def kernel(self, target, proposal):
        def init(position, key):
            log_likelihood, path = target.estimate(key, position, self.num_particles)
            return State(position, target.log_prior(position) + log_likelihood, path)

        def step(key, old):
            keys = jax.random.split(key, 3)
            position, log_ratio, _ = proposal(keys[0], old.position)
            new = init(position, keys[1])
            chance = jax.nn.sigmoid(new.logdensity - old.logdensity + log_ratio + OFFSET)
            moves = jax.random.uniform(keys[2]) < chance
            return jax.tree.map(lambda a, b: jnp.where(moves, a, b), new, old), Info(
                chance, position
            )

        return ssm.samplers.Kernel(init, step)


def toward_the_count(model, x, u):
    return dist.Normal(model.process.a + 0.5 * x + 0.1 * u["y"], 0.7)


def looking_ahead(model):
    return ssm.filters.Guided(model, None, "auto")


OTHERS = {
    "pmmh": ssm.PMMH(proposal=toward_the_count, resampler="residual"),
    "correlated": ssm.CorrelatedPMMH(feynman_kac=looking_ahead, resampler="stratified"),
    "pgas": ssm.PGAS(proposal=toward_the_count, resampler="systematic"),
    "smc2": ssm.SMC2(16, feynman_kac=looking_ahead, resampler="stratified"),
}


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(Barker(), id="own", marks=pytest.mark.slow),
        *(pytest.param(each, id=name, marks=pytest.mark.validate) for name, each in OTHERS.items()),
    ],
)
def test_the_posterior_is_exact(method):
    found = ssm.fit(model_of("counts"), cases.series(y=SERIES["counts"]), method, key=0)
    table, log_evidence = exact("counts")
    assert_agrees(found.params | by_row("x", found.states), table)
    if isinstance(method, ssm.SMC2):
        assert abs(found.log_evidence - log_evidence) < 4 * found.log_evidence_se < 0.5


@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_a_kernel_is_resumed_and_saved_but_does_not_outlive_a_change(tmp_path, monkeypatch):
    method = Barker(4, 100)
    whole = fit(method=method)
    assert set(whole.stats) == {"accepted", "lp", "chance"}
    assert_same(fit(crashed(tmp_path / "run", 3, method=method), method=method), whole)
    whole.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc").method == "mcmc"

    monkeypatch.setitem(globals(), "OFFSET", -1e9)
    with pytest.raises(ssm.DataError, match="digest of the method's code was"):
        fit(tmp_path / "run", method=method)
    assert whole.stats["accepted"].any() and not fit(method=method).stats["accepted"].any()


@pytest.mark.validate
@pytest.mark.parametrize("sites", [None, "separate"])
def test_a_kernel_serves_sites_and_their_checkpoint(sites, tmp_path):
    y = SERIES["counts"]
    table = pd.DataFrame({"t": np.tile(np.arange(8), 2), "site": np.repeat(["p", "q"], 8)})
    other = y if sites == "separate" else [np.nan] * 8
    data, plain = ssm.Data(table.assign(y=[*y, *other]), "t", site="site"), model_of("counts")
    model = ssm.Model(plain.process, plain.observations, sites=sites)
    call = {"model": model, "data": data, "method": Barker(), "draws": 4000, "chains": 4}
    found = fit(crashed(tmp_path / "run", 8, **call), **call)
    params = {name: x[..., 0] if sites == "separate" else x for name, x in found.params.items()}
    assert_agrees(params | by_row("x", found.states[:, :, 0]), exact("counts")[0])


def test_misuse_is_explained():
    class NoPath(ssm.MCMC):
        def kernel(self, target, proposal):
            return ssm.samplers.Kernel(lambda position, key: State(position, 0.0, None), None)

    with pytest.raises(TypeError, match=r"NoPath's kernel must have a `path` of shape \(5,\)"):
        fit(method=NoPath())
    with pytest.raises(TypeError, match=r"subclass ssm\.MCMC"):
        fit(method=ssm.samplers.pmmh)
    with pytest.raises(ValueError, match="leave proposal out"):
        ssm.PMMH(proposal="auto", feynman_kac=looking_ahead)
    with pytest.raises(ValueError, match="No resampler is called 'sytematic'"):
        ssm.SMC2(resampler="sytematic")
