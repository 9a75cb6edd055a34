import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ssm_jax as ssm
from tests.outside import BUNDLED

pytestmark = pytest.mark.validate

# A suite started in the background ignores SIGINT, and its children would inherit that.
PROGRAM = """
import signal, sys, ssm_jax.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(ssm_jax.cli.main())
"""


def test_a_run_stopped_by_ctrl_c_resumes_to_the_draws_of_an_unbroken_one(tmp_path):
    program = [sys.executable, "-c", PROGRAM, "forecast"]
    flags = "--time year --count lynx --until 1850 --horizon 2 --draws 3000 --devices 2 --out"
    cache = {"XDG_CACHE_HOME": str(Path(__file__).parents[2] / ".cache")}

    def start(out):
        words = [*program, BUNDLED / "lynx.csv", *flags.split(), out]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        return subprocess.Popen(words, **pipes, text=True, env=os.environ | cache)

    out = tmp_path / "broken"
    with start(out) as stopped:
        while stopped.poll() is None and not any(out.glob("unfinished/checkpoint-*/state*")):
            time.sleep(0.02)
        time.sleep(0.5)
        stopped.send_signal(signal.SIGINT)
        said = stopped.communicate()[1]
    assert stopped.returncode == 130 and "Repeat the command" in said and "Traceback" not in said

    for folder in (out, tmp_path / "whole"):
        with start(folder) as process:
            said = process.communicate()[1]
        assert process.returncode == 0 and ("Resuming" in said) == (folder == out), said
    assert not (out / "unfinished").exists()
    resumed, whole = (ssm.load(tmp_path / name / "fit.nc") for name in ("broken", "whole"))
    np.testing.assert_array_equal(resumed.states, whole.states)
