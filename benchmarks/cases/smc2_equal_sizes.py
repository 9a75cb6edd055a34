"""SMC^2 on the Ricker model of the PMMH case, against smcx with as many particles."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases.bootstrap_filter import START, START_SD, counts
from benchmarks.cases.pmmh import MODEL, PRIORS, ROWS, ssm_jax_fitter


def with_ssm_jax(draws: int, particles: int) -> Run:
    import ssm_jax as ssm

    fit = ssm_jax_fitter(ssm.SMC2(num_particles=particles), chains=1, draws=draws)

    def run(seed: int) -> Outcome:
        result = fit(seed)
        means = {name: values.mean() for name, values in result.params.items()}
        return Outcome(values=means | {"log evidence": result.log_evidence})

    return run


def with_smcx(draws: int, particles: int) -> Run:
    import jax
    import jax.numpy as jnp
    import smcx
    from jax.scipy.stats import norm, poisson

    (mean, sd), observed = jnp.array(list(PRIORS.values())).T, jnp.asarray(counts()[:ROWS])

    def step(key, x, theta):
        growth = theta[0] * (1 - jnp.exp(x - theta[1]))
        return x + growth + jnp.exp(theta[2]) * jax.random.normal(key, x.shape)

    def run(seed: int) -> Outcome:
        result = smcx.smc2(
            jax.random.key(seed),
            lambda key, n: mean + sd * jax.random.normal(key, (n, len(mean))),
            lambda theta: norm.logpdf(theta, mean, sd).sum(),
            lambda key, n, theta: START + START_SD * jax.random.normal(key, (n, 1)),
            step,
            lambda y, x, theta: poisson.logpmf(y[0], jnp.exp(x[0])),
            observed,
            draws,
            particles,
            store_history=False,
        )
        means = np.exp(result.filtered_log_weights[-1]) @ np.asarray(result.filtered_params[-1])
        values = dict(zip(PRIORS, means, strict=True))
        return Outcome(values=values | {"log evidence": result.marginal_loglik})

    return run


CASE = Case(
    title="SMC^2 at equal sizes",
    method=f"""{MODEL} Both sides rejuvenate when the effective sample size halves, at the cost of
        one filter for each parameter particle, and run one process on each core. ssm_jax also draws
        a path for each particle, and ends with a move. smcx compiles its inner steps again in every
        call and cannot be compiled whole, so its time includes that.""",
    unit="fits",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("smcx", with_smcx, peers.SMCX, per_core=True),
    ],
    workloads=[Workload("2,048 x 128 particles, float64", {"draws": 2048, "particles": 128})],
)
