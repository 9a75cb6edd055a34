"""PMMH on a Ricker model with three unknown parameters."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases.bootstrap_filter import START, START_SD, counts

ROWS = 30
# The mean and sd of each normal prior.
PRIORS = {"a": (1.0, 0.5), "log_capacity": (4.0, 0.5), "log_sigma": (-1.0, 0.5)}
MODEL = f"""{ROWS} Poisson counts under a user-written Ricker model, with normal priors on its
    growth rate, log capacity and log noise scale."""


def ssm_jax_fitter(method: Any, **sizes: int) -> Callable[[int], Any]:
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Ricker(ssm.Process):
        a: ssm.Scalar
        log_capacity: ssm.Scalar
        log_sigma: ssm.Scalar

        def initial(self, u):
            return dist.Normal(START, START_SD)

        def step(self, x, u):
            growth = self.a * (1 - jnp.exp(x - self.log_capacity))
            return dist.Normal(x + growth, jnp.exp(self.log_sigma))

    class Census(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    process = Ricker(**{name: ssm.param(dist.Normal(*prior)) for name, prior in PRIORS.items()})
    model = ssm.Model(process, {"count": Census()})
    data = ssm.Data.from_arrays({"count": counts()[:ROWS]})

    def fit(seed: int) -> Any:
        with warnings.catch_warnings():
            # The runs are short, and the harness judges their draws.
            warnings.simplefilter("ignore", ssm.ReliabilityWarning)
            return ssm.fit(model, data, method, **sizes, progress=False, key=seed)

    return fit


def particles_problem() -> dict[str, Any]:
    """The model, prior and data, with the library's Numba code already compiled."""
    from particles import SMC, distributions, state_space_models

    class Ricker(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(START, START_SD)

        def PX(self, t, xp):
            growth = self.a * (1 - np.exp(xp - self.log_capacity))
            return distributions.Normal(xp + growth, np.exp(self.log_sigma))

        def PY(self, t, xp, x):
            return distributions.Poisson(np.exp(x))

    data, typical = counts()[:ROWS], Ricker(**{name: mean for name, (mean, _) in PRIORS.items()})
    SMC(fk=state_space_models.Bootstrap(ssm=typical, data=data), N=100).run()
    priors = {name: distributions.Normal(*prior) for name, prior in PRIORS.items()}
    return {"ssm_cls": Ricker, "prior": distributions.StructDist(priors), "data": data}


def with_ssm_jax(particles: int) -> Run:
    import ssm_jax as ssm

    fit = ssm_jax_fitter(ssm.PMMH(num_particles=particles), chains=4, draws=2000)
    return lambda seed: Outcome(draws=fit(seed).params)


def with_particles(particles: int) -> Run:
    from particles.mcmc import PMMH

    problem = particles_problem()
    start = np.array([tuple(PRIORS[n][0] for n in sorted(PRIORS))], problem["prior"].dtype)

    def run(seed: int) -> Outcome:
        np.random.seed(seed)
        chain = PMMH(**problem, Nx=particles, niter=1500, theta0=start, rw_cov=0.02 * np.eye(3))
        chain.run()
        return Outcome(draws={name: chain.chain.theta[name][200:] for name in PRIORS})

    return run


CASE = Case(
    title="PMMH",
    method=f"""{MODEL} Each side runs one process on each core, adapts its own proposal, and is
        timed with its warm-up. ssm_jax runs 4 chains of 2,000 draws after its search for a start
        and 600 iterations of warm-up. particles runs one chain of 1,300 draws after 200, from the
        prior mean and a proposal of about the right scale.""",
    unit="effective draws",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("particles", with_particles, peers.PARTICLES, per_core=True, compiles=False),
    ],
    workloads=[Workload("128 particles, float64", {"particles": 128})],
)
