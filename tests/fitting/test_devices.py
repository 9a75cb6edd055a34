"""Fits on a mesh: the work is split, and resumes. tests/scale checks that the answers agree."""

import os
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax.fitting.methods import smc2
from tests import cases
from tests.scale import launch
from tests.storage.test_checkpoint import SMC2, Y, assert_same, crashed, fit

CHAINS = {
    "correlated": ssm.CorrelatedPMMH(num_particles=4, warmup=100),
    "pgas": ssm.PGAS(warmup=150),
}


def share(array):
    """The part of an array that one device holds."""
    return array.addressable_shards[0].data.size / array.size


def resumed_fits(devices):
    warnings.simplefilter("ignore")
    folder, shares, patch = Path(os.environ["CHECKPOINTS"]), {}, pytest.MonkeyPatch()

    def watch(owner, attribute, name, paths):
        original = getattr(owner, attribute)

        def watched(*args):
            result = original(*args)
            shares[name] = share(jax.tree.leaves(paths(result))[0])
            return result

        patch.setattr(owner, attribute, watched)

    for name, method in CHAINS.items():
        watch(type(method), "draw", name, lambda result: result[1].states)
    watch(smc2, "_stage", "smc2", lambda result: result[0].particles.trajectory.path)
    calls = {name: {"method": method, "chains": 4} for name, method in CHAINS.items()}
    for name, call in (calls | {"smc2": SMC2}).items():
        whole = fit(devices=devices, **call)
        for _ in range(2):
            crashed(folder / name, 2 if name in CHAINS else 1, devices=devices, **call)
        for _ in range(2):
            assert_same(fit(folder / name, devices=devices, **call), whole)
    with pytest.raises(ValueError, match=r"4 devices cannot share chains=6 .* chains=8.*devices=2"):
        fit(devices=devices, chains=6)

    # Twenty draws are filtered in batches of 3, which the devices cannot share equally.
    few = ssm.Fit.from_draws(
        whole.model,
        whole.data,
        params={"a": whole.params["a"][0, :20]},
        final_state=whole.final_state[0, :20],
    )
    alone, spread = (
        few.update(cases.series(y=[*Y, 2]), devices=each, progress=False, key=0)
        for each in (None, devices)
    )
    np.testing.assert_allclose(spread.final_state, alone.final_state, rtol=1e-9)
    return shares


@pytest.mark.validate
def test_two_processes_share_the_work_and_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setenv("CHECKPOINTS", str(tmp_path))
    shares = launch.run(f"{__name__}:resumed_fits", "two processes", tmp_path / "logs")
    assert shares == dict.fromkeys([*CHAINS, "smc2"], 0.25)
    with pytest.raises(ssm.DataError, match=r"devices was 4 \(cpu\) in 2 process"):
        fit(tmp_path / "smc2", **SMC2)
