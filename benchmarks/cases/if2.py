"""Iterated filtering on the seasonal SEIR model of measles in Niamey."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases import niamey

STARTS, PARTICLES, ITERATIONS, STEP = 2, 1000, 2, 0.02
FIRST = {
    "beta": 0.9 * niamey.BETA,
    "noise": 1.3 * niamey.NOISE,
    "imports": 0.7 * niamey.IMPORTS,
    "reporting": 1.2 * niamey.REPORTING,
    "dispersion": 1.3 / niamey.SIZE,
}


def _outcome(log_likelihoods, log_params) -> Outcome:
    values = {f"log {name}": log_params[name] for name in FIRST}
    work = STARTS * PARTICLES * ITERATIONS * niamey.WEEKS
    return Outcome(work=work, values={"last log-likelihood": log_likelihoods[:, -1], **values})


def with_ssm_jax() -> Run:
    import jax

    import ssm_jax as ssm
    from ssm_jax.core.problem import prepare
    from ssm_jax.fitting.methods.fit_context import FitContext
    from ssm_jax.maximum_likelihood.coordinates import Coordinates
    from ssm_jax.maximum_likelihood.estimator import Task
    from ssm_jax.maximum_likelihood.surface import Surface
    from tests.niamey import model

    columns = {"reports": niamey.reports(), "population": niamey.POPULATION}
    columns["birth_rate"] = np.full(niamey.WEEKS, niamey.BIRTH_RATE)
    fields = {name: ssm.param(ssm.dist.HalfNormal(value)) for name, value in FIRST.items()}
    problem = prepare(model(**fields), ssm.Data.from_arrays(columns, niamey.TIME))
    names, ones = problem.model.space.names, np.ones(len(FIRST))
    task = Task(problem, Coordinates.of(problem), Surface.of(problem, PARTICLES), ones, ones > 0)
    starts = np.tile(np.log([FIRST[name] for name in names]), (STARTS, 1))
    method = ssm.IF2(PARTICLES, ITERATIONS, perturbation=STEP, cooling=1.0)

    def run(seed: int) -> Outcome:
        search = method.maximise(task, starts, jax.random.key(seed), FitContext())
        return _outcome(search.trace.log_likelihoods, dict(zip(names, search.ends.T, strict=True)))

    return run


def pypomp_model(theta):
    """The model for pypomp, with the parameters named in `theta` on the log scale."""
    import jax
    import jax.numpy as jnp
    import pandas as pd
    import pypomp
    from jax.scipy.stats import nbinom
    from pypomp.random import fast_binomial, fast_gamma, fast_poisson

    fixed = {
        "beta": niamey.BETA,
        "noise": niamey.NOISE,
        "imports": niamey.IMPORTS,
        "reporting": niamey.REPORTING,
        "dispersion": 1 / niamey.SIZE,
    }

    def rinit(theta_, key, covars, t0):
        counts = {k: float(round(niamey.POPULATION[0] * x)) for k, x in niamey.START.items()}
        return counts | {"C": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        p, keys, ones = fixed | theta_, jax.random.split(key, 6), jnp.ones_like(X_["S"])
        noise = fast_gamma(keys[0], ones * dt / p["noise"] ** 2) * p["noise"] ** 2
        force = p["beta"] * covars["season"] * X_["I"] / covars["population"] * noise
        infected = fast_binomial(keys[1], X_["S"], -jnp.expm1(-force))
        ill = fast_binomial(keys[2], X_["E"], -jnp.expm1(-niamey.ONSET * dt) * ones)
        recovered = fast_binomial(keys[3], X_["I"], -jnp.expm1(-niamey.RECOVERY * dt) * ones)
        born = fast_poisson(keys[4], 0.3 * niamey.BIRTH_RATE * covars["population"] * dt * ones)
        return {
            "S": X_["S"] + born - infected,
            "E": X_["E"] + infected - ill,
            "I": X_["I"] + ill - recovered + fast_poisson(keys[5], p["imports"] * dt * ones),
            "C": X_["C"] + recovered,
        }

    def dmeas(Y_, X_, theta_, covars, t):
        p = fixed | theta_
        size = 1 / p["dispersion"]
        return nbinom.logpmf(Y_["reports"], size, size / (size + p["reporting"] * X_["C"]))

    # Each value is listed half a sub-step early, so that rounding cannot pick the one before.
    steps = np.arange(niamey.WEEKS * niamey.SUBSTEPS)
    inputs = {
        "season": niamey.transmission(steps * niamey.DT) / niamey.BETA,
        "population": niamey.POPULATION[np.minimum(steps // niamey.SUBSTEPS + 1, niamey.WEEKS - 1)],
    }
    return pypomp.Pomp(
        ys=pd.DataFrame({"reports": niamey.reports()[1:]}, index=niamey.TIME[1:]),
        theta=pypomp.PompParameters(theta),
        statenames=[*niamey.START, "C"],
        accumvars=["C"],
        covars=pd.DataFrame(inputs, index=(steps - 0.5) * niamey.DT),
        order="constant",
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=niamey.SUBSTEPS,
        par_trans=pypomp.ParTrans(
            lambda values: {name: jnp.log(x) for name, x in values.items()},
            lambda values: {name: jnp.exp(x) for name, x in values.items()},
        ),
        validate_logic=False,
    ).to_struct()


def with_pypomp() -> Run:
    import jax
    import pypomp
    from pypomp import functional

    model = pypomp_model(FIRST)
    starts = jax.numpy.array([[FIRST[name] for name in model.param_names]] * STARTS)
    walk = pypomp.RWSigma(dict.fromkeys(FIRST, STEP)).geometric_cooling(1.0)

    def run(seed: int) -> Outcome:
        keys = jax.random.split(jax.random.key(seed), STARTS)
        heights, trace, _ = functional.mif(
            model, starts, PARTICLES, ITERATIONS, walk, keys, return_swarm=False
        )
        ends = np.log(np.asarray(trace)[:, -1])
        return _outcome(np.asarray(heights), dict(zip(model.param_names, ends.T, strict=True)))

    return run


CASE = Case(
    title="Iterated filtering",
    method="""Two passes of IF2 over the 572 simulated weeks of the Niamey model, from two starts at
        once with 1,000 particles each. Five parameters walk on the log scale with an sd of 0.02 a
        week, and every week is resampled. pypomp's step is `@vectorized` and uses its `fast_`
        samplers. Each side runs one process on each core.""",
    unit="particle-weeks",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("pypomp", with_pypomp, peers.PYPOMP, per_core=True),
    ],
    workloads=[Workload(f"float{bits}", float64=bits == 64) for bits in (32, 64)],
)
