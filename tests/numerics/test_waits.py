"""What a new process imports, traces and compiles."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax.core.calendars import weeks
from ssm_jax.core.problem import padded_rows, prepare
from ssm_jax.fitting.methods.catalogue import METHODS
from ssm_jax.samplers.importance.budget import Budget
from ssm_jax.samplers.importance.likelihoods import likelihood_of
from ssm_jax.specification import options, ready_made

ROOT = Path(__file__).parents[2]
COUNTING = """
import json, sys, jax
from ssm_jax.numerics.cache import programs
work = {"traced": [], "compiled": []}
def note(event, seconds, **about):
    if event.endswith(("mlir_module_duration", "backend_compile_duration")):
        work["compiled"].append(about["fun_name"])
jax.monitoring.register_event_duration_secs_listener(note)
def traced(call, arrays, trace=programs.Call.trace):
    work["traced"].append(call.function.__name__)
    return trace(call, arrays)
programs.Call.trace = traced
"""
# One operation is lowered but not compiled, since JAX has no other public way to find LAPACK.
WARM = {"traced": [], "compiled": ["jit(find_lapack)"]}
Y = [0.3, 1.1, 0.4, 1.9, 2.2, 1.4]
MODEL = """
import ssm_jax as ssm
from ssm_jax import dist
jax.config.update("jax_enable_x64", True)
NOISE = {noise}

class Walk(ssm.Process):
    drift: float
    def initial(self, u):
        return dist.Normal(0.0, 1.0)
    def step(self, x, u):
        return dist.Normal({mean}, NOISE)

class Seen(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x, 0.5)

model = ssm.Model(Walk(ssm.param(dist.{prior})), {{"y": Seen()}})
data = ssm.Data({{"t": list(range(6)), "y": {y}}}, time="t")
work["evidence"] = ssm.fit(model, data, progress=False, key=0).log_evidence
"""


def in_a_new_process(code, folder, seed=0, *words):
    """The last line that it prints, as JSON. `seed` sets the order of Python's sets."""
    settings = {"SSM_JAX_CACHE": str(folder), "PYTHONHASHSEED": str(seed), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", code, *words]
    printed = subprocess.check_output(command, env=os.environ | settings, text=True)
    return json.loads(printed.splitlines()[-1])


@pytest.mark.parametrize("words", [["--help"], ["forecast", "-h"], ["forecast", "--tiem", "year"]])
def test_help_and_mistyped_flags_load_nothing_heavy(words):
    code = """
import contextlib, json, sys
from ssm_jax.cli import main
with contextlib.suppress(SystemExit):
    main()
print(json.dumps(list(sys.modules)))"""
    assert not {"jax", "numpy", "pandas"} & {*in_a_new_process(code, "off", 0, *words)}


@pytest.mark.slow
def test_no_public_name_loads_a_library_before_it_is_used():
    code = "import json, sys\nfrom ssm_jax import *\nprint(json.dumps(list(sys.modules)))"
    late = "arviz blackjax diffrax h5py matplotlib optax pooch scipy.optimize scipy.stats xarray"
    assert not {*late.split()} & {*in_a_new_process(code, "off")}


@pytest.mark.slow
def test_a_cached_program_finds_lapack_in_a_new_process(tmp_path):
    code = """
import jax.numpy as jnp, numpy as np
from ssm_jax.numerics.compile import jit
work["root"] = jit(jnp.linalg.cholesky)(np.diag([4.0, 9.0])).tolist()
print(json.dumps(work))"""
    again = [in_a_new_process(COUNTING + code, tmp_path) for _ in range(2)][1]
    assert again == WARM | {"root": [[2, 0], [0, 3]]}


def test_the_flags_offer_what_there_is():
    assert tuple(METHODS) == options.METHODS
    assert (*ready_made.PROCESSES, "auto") == options.PROCESSES
    assert tuple(ready_made.ERRORS) == options.ERRORS
    assert tuple(weeks.CALENDARS) == options.CALENDARS


def exact_evidence(slope, noise, prior_sd):
    """The path is linear in the first state, the drift and the errors."""
    reach = np.tril(slope ** np.subtract.outer(np.arange(6.0), np.arange(6)))
    drift, scales = reach[:, 1:].sum(axis=1), np.r_[1.0, [noise] * 5]
    covariance = reach * scales**2 @ reach.T + prior_sd**2 * np.outer(drift, drift)
    return stats.multivariate_normal(cov=covariance + 0.25 * np.eye(6)).logpdf(Y)


@pytest.mark.slow
def test_an_edit_between_processes_gives_the_new_answer(tmp_path):
    def fitted(seed, mean="x + self.drift", noise=0.3, prior="Normal(0.0, 1.0)"):
        code = COUNTING + MODEL.format(mean=mean, noise=noise, prior=prior, y=Y)
        return in_a_new_process(code + "print(json.dumps(work))", tmp_path, seed)

    first, again = fitted(1), fitted(2)
    assert "_run_batch" in first["traced"] and again == WARM | {"evidence": first["evidence"]}
    prior = fitted(3, prior="Normal(0.0, 4.0)")
    assert prior["compiled"] == WARM["compiled"]
    found = [first, prior, fitted(4, mean="-0.5 * x + self.drift"), fitted(5, noise=1.0)]
    exact = [exact_evidence(*x) for x in [(1, 0.3, 1), (1, 0.3, 4), (-0.5, 0.3, 1), (1, 1.0, 1)]]
    # Five standard errors, for 8,000 weights of which over half are effective.
    np.testing.assert_allclose([each["evidence"] for each in found], exact, atol=0.06)
    assert min(abs(each - exact[0]) for each in exact[1:]) > 5 * 0.06


@pytest.mark.validate
def test_next_years_table_is_neither_traced_nor_compiled(tmp_path):
    code = COUNTING + "from ssm_jax.cli import main\nassert main() == 0\nprint(json.dumps(work))"
    # With no process noise the fit would need a second try, which is another program.
    rng = np.random.default_rng(0)
    counts = rng.poisson(200 * np.exp(rng.normal(0.03, 0.2, 23).cumsum()))

    def command(rows):
        lines = [f"{2000 + year},{count}\n" for year, count in enumerate(counts[:rows])]
        (table := tmp_path / "table.csv").write_text("year,n\n" + "".join(lines))
        flags = [str(table), "--time=year", "--count=n", f"--out={tmp_path / 'out'}"]
        return in_a_new_process(code, tmp_path / "programs", rows, "forecast", *flags)

    assert "_run_batch" in command(22)["traced"]
    assert command(23) == WARM
    assert "2023" in (tmp_path / "out" / "forecast.csv").read_text().splitlines()[1]


@pytest.mark.slow
def test_padding_changes_no_likelihood():
    data = ssm.Data({"t": np.arange(5), "n": [12, 7, np.nan, 30, 18]}, time="t")
    problem = prepare(ssm.Model(ssm.models.Gompertz(), {"n": ssm.models.Poisson()}), data)
    model, positions = problem.model, np.random.default_rng(0).normal(0, 0.5, (8, 3))

    def likelihoods(rows, length):
        likelihood = likelihood_of(model, rows, Budget(4096, 4, 800, 2048), length)

        def one(position, key):
            found = likelihood.estimate(model.space.constrain(position)[0], position[:0], key)
            return found.log_likelihood, found.approximation

        return jax.jit(jax.vmap(one))(positions, jax.random.split(jax.random.key(1), 8))

    plain, padded = likelihoods(problem.rows, None), padded_rows(problem.rows, model, 8)
    assert np.isfinite(plain).all()
    # A CPU skips the rows that pad, and an accelerator steps through them.
    for length in (5, None):
        np.testing.assert_allclose(likelihoods(padded, length), plain, rtol=1e-10)
