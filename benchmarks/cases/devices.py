"""The same fit on a device for each core, and on one device."""

import warnings

from benchmarks import Case, Outcome, Run, Side, Workload, peers

CHAINS = 8


def with_ssm_jax(method: str, draws: int, devices: str | None) -> Run:
    import ssm_jax as ssm
    from ssm_jax import models

    model = ssm.Model(models.Ricker(), {"lynx": models.NegativeBinomial()})
    data = ssm.Data(ssm.datasets.lynx().head(40), time="year")
    chosen = ssm.HMC() if method == "hmc" else ssm.PMMH(num_particles=256, warmup=200)
    sizes = {"draws": draws, "chains": CHAINS, "devices": devices}
    # The chains are kept short, as only their speed is wanted.
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        fit = ssm.fit(model, data, chosen, **sizes, progress=False, key=seed)
        work = CHAINS * (draws + fit.settings["warmup"])
        return Outcome(work=work, draws={"final state": fit.final_state})

    return run


CASE = Case(
    title="Chains on CPU devices",
    method="""A Ricker model with negative binomial counts, on 40 years of lynx. Eight chains, by
        HMC on its defaults and by PMMH with 256 particles. The search for starts and the warm-up
        are counted. Both sides are ssm_jax.""",
    unit="iterations",
    sides=[
        Side("every core", with_ssm_jax, None, {"devices": "all"}, env=peers.DEVICE_FOR_EACH_CORE),
        Side("one device", with_ssm_jax, None, {"devices": None}),
    ],
    workloads=[
        Workload("HMC", {"method": "hmc", "draws": 1000}),
        Workload("PMMH", {"method": "pmmh", "draws": 300}),
    ],
)
