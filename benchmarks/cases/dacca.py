"""The bootstrap filter on the cholera model of King et al. (2008)."""

import os
from pathlib import Path
from typing import Any

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.case import BenchmarkError

MONTHS = 600
SHARED = Path(os.environ.get("SSM_JAX_SHARED", peers.ROOT.parent / "shared"))


def _compiled(log_likelihood: Any, particles: int) -> Run:
    import jax

    compiled = jax.jit(lambda seed: log_likelihood(jax.random.key(seed)))
    return lambda seed: Outcome(work=particles * MONTHS, values={"log-likelihood": compiled(seed)})


def with_ssm_jax(particles: int) -> Run:
    import contextlib
    import re

    import ssm_jax as ssm

    if not (folder := SHARED / "data" / "published").is_dir():
        raise BenchmarkError("The cholera tables are not here: set SSM_JAX_SHARED to their folder.")
    # The model is the gallery's, up to where that page runs it.
    page = (peers.ROOT / "docs" / "gallery" / "cholera.md").read_text("utf-8")
    names: dict[str, Any] = {"__name__": "example"}
    with contextlib.chdir(folder):
        exec(re.findall(r"```python\n(.*?)^result =", page, re.DOTALL | re.MULTILINE)[0], names)
    model, data = names["model"], names["data"]
    settings = {"num_particles": particles, "ess_threshold": 1, "store": "likelihood"}
    return _compiled(
        lambda key: ssm.particle_filter(model, data, key=key, **settings).log_likelihood, particles
    )


def with_pypomp(particles: int) -> Run:
    import jax.numpy as jnp
    from pypomp import functional
    from pypomp.models.dacca import dhaka, theta

    model = dhaka(dt=None, nstep=20).to_struct()
    values = jnp.array([[theta[name] for name in model.param_names]])

    def log_likelihood(key):
        keys = key[None, None]
        return functional.pfilter(model, values, particles, keys, thresh=0)["logLik"][0, 0]

    return _compiled(log_likelihood, particles)


CASE = Case(
    title="Cholera in Dacca",
    method="""The log-likelihood of 600 months of deaths under a stochastic differential equation,
        in 20 Euler sub-steps a month with interpolated covariates, and with resampling at every
        month. Ours is the model of the gallery. pypomp's is its bundled one, whose step is
        `@vectorized` and also carries an empty class of inapparent infections and a count of
        negative states. Each side runs one process on each core.""",
    unit="particle-months",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("pypomp", with_pypomp, peers.PYPOMP, per_core=True),
    ],
    workloads=[
        Workload(f"5,000 particles, float{bits}", {"particles": 5_000}, bits == 64)
        for bits in (32, 64)
    ],
    rounds=3,
)
