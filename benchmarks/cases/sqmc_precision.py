"""Sequential quasi-Monte Carlo against our bootstrap filter, in variance times cost."""

from benchmarks import Case, Outcome, Run, Side, Workload
from benchmarks.cases.sqmc import ROWS, log_likelihoods

_RUNS = 100


def with_filter(species: int, size: int, qmc: bool) -> Run:
    replicates = log_likelihoods(species, size, _RUNS, qmc)

    def run(seed: int) -> Outcome:
        variance = (estimates := replicates(seed)).var(ddof=1)
        # A log-likelihood is low by half its variance.
        return Outcome(_RUNS / variance, {"log-likelihood": estimates + variance / 2})

    return run


CASE = Case(
    title="Quasi-Monte Carlo against Monte Carlo",
    method=f"""Independent estimates of the log-likelihood of {ROWS} rows of Poisson counts, by
        `ssm.particle_filter` with and without `qmc=True`. The speed is 1 / (their variance x the
        seconds for one). A variance from {_RUNS} filters has an error of 14%.""",
    unit="units of precision",
    sides=[
        Side("ssm_jax, SQMC", with_filter, settings={"qmc": True}),
        Side("ssm_jax, bootstrap", with_filter, settings={"qmc": False}, rival=False),
    ],
    workloads=[
        Workload("one species, 16,384 particles", {"species": 1, "size": 2**14}),
        Workload("two species, 4,096 particles", {"species": 2, "size": 2**12}),
    ],
)
