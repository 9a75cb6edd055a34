"""Sequential quasi-Monte Carlo against that of `particles`, with as many particles."""

from benchmarks import Case, Run, Side, Workload, peers
from benchmarks.reference_models import competitors

ROWS = 50


def log_likelihoods(species: int, size: int, runs: int, qmc: bool = True):
    import ssm_jax as ssm

    model, data = competitors.for_ssm_jax(ROWS, species)
    settings = {"num_particles": size, "qmc": qmc, "store": "likelihood"}
    return competitors.replicates_in_jax(
        lambda key: ssm.particle_filter(model, data, key=key, **settings).log_likelihood, runs
    )


def with_ssm_jax(species: int, size: int, runs: int) -> Run:
    return competitors.at_equal_size(log_likelihoods(species, size, runs), size * ROWS, "ssm_jax")


def with_particles(species: int, size: int, runs: int) -> Run:
    from particles import SMC

    model = competitors.for_particles(ROWS, species)

    def estimate() -> float:
        smc = SMC(fk=model, N=size, qmc=True, collect="off")
        smc.run()
        return smc.logLt

    replicates = competitors.replicates_in_numpy(estimate, runs)
    return competitors.at_equal_size(replicates, size * ROWS, "particles")


CASE = Case(
    title="Sequential quasi-Monte Carlo",
    method=f"""The log-likelihood of {ROWS} rows of Poisson counts under a Gompertz model, by SQMC
        with the bootstrap proposal. Each side runs its filters one after another in one process,
        in float64, and shows the variance between them. From 60 filters that has an error of
        18%.""",
    unit="particle-steps",
    sides=[Side("ssm_jax", with_ssm_jax), Side("particles", with_particles, peers.PARTICLES)],
    workloads=[
        Workload("one species, 16,384 particles", {"species": 1, "size": 2**14, "runs": 30}),
        Workload("two species, 4,096 particles", {"species": 2, "size": 2**12, "runs": 30}),
    ],
)
