"""Checkpoints of format 1 name their classes by modules that have since moved."""

import json
import shutil

import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax.fitting.methods.chains import BLOCK, _Run
from ssm_jax.fitting.methods.pmmh import PMMHState
from ssm_jax.storage.checkpoint import identity
from ssm_jax.storage.checkpoint.encoding import decode
from tests.storage.test_checkpoint import FORMAT_1, fit, stopping

pytestmark = pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
# Release 1bdaa19 wrote this by `crashed(path, 3)`, and unbroken.npz from the draws of `fit()`.
HALFWAY = FORMAT_1.with_name("checkpoint_1bdaa19")


@pytest.mark.parametrize(("folder", "draws"), [(FORMAT_1, 55), (HALFWAY, BLOCK)])
def test_a_state_decodes_to_the_classes_in_their_new_places(folder, draws):
    (file,) = folder.glob("state-*")
    assert b"ssm_jax.inference.pmmh" in file.read_bytes()
    run = decode(file.read_bytes(), {})
    assert (type(run), type(run.state), run.made) == (_Run, PMMHState, draws)


@pytest.mark.slow
def test_a_fit_that_the_release_began_ends_as_it_would_have_there(tmp_path):
    written_by = json.loads((HALFWAY / "checkpoint.json").read_bytes())["fit"]["software"]
    if written_by | {"the version of ssm-jax": ssm.__version__} != identity.software():
        pytest.skip("Under other versions of JAX and its like, the fit starts afresh.")
    with stopping() as steps:
        resumed = fit(shutil.copytree(HALFWAY, tmp_path / "work"))
    assert steps[0].state.made == 2 * BLOCK
    with np.load(HALFWAY / "unbroken.npz") as unbroken:
        np.testing.assert_allclose(resumed.params["a"], unbroken["a"])
        np.testing.assert_allclose(resumed.states, unbroken["states"])
