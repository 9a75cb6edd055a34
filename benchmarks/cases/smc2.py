"""SMC^2 on the Ricker model of the PMMH case, in effective draws."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases.pmmh import MODEL, PRIORS, particles_problem, ssm_jax_fitter

ANCESTORS, CHAIN_LENGTH = 16, 25


def with_ssm_jax(particles: int) -> Run:
    import ssm_jax as ssm

    fit = ssm_jax_fitter(ssm.SMC2(num_particles=particles), chains=4, draws=400)

    def run(seed: int) -> Outcome:
        result = fit(seed)
        return Outcome(draws=result.params, values={"log evidence": result.log_evidence})

    return run


def with_particles(particles: int) -> Run:
    from particles import SMC, resampling, smc_samplers

    problem = particles_problem()

    def run(seed: int) -> Outcome:
        np.random.seed(seed)
        model = smc_samplers.SMC2(**problem, init_Nx=particles, len_chain=CHAIN_LENGTH)
        smc = SMC(fk=model, N=ANCESTORS)
        smc.run()
        # Chain after chain, and copies side by side, so that the ESS sees both.
        order = np.arange(len(smc.W)).reshape(CHAIN_LENGTH, ANCESTORS).T.ravel()
        theta = smc.X.theta[order[resampling.systematic(smc.W[order])]]
        draws = {name: theta[name] for name in PRIORS}
        return Outcome(draws=draws, values={"log evidence": smc.logLt})

    return run


CASE = Case(
    title="SMC^2",
    method=f"""{MODEL} Both sides are waste-free, with runs of 400 parameter particles in 16 chains,
        and a fixed number of state particles. Each runs one process on each core: ssm_jax with 4
        runs as one batch, and particles with one.""",
    unit="effective draws",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("particles", with_particles, peers.PARTICLES, per_core=True, compiles=False),
    ],
    workloads=[Workload("128 state particles, float64", {"particles": 128})],
)
