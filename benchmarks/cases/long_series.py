"""The default fit of one long series, against that of one a tenth as long."""

import time
import warnings

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload

LEVEL, SLOPE, SIGMA = 3.0, 0.7, 0.3


def counts(rows: int) -> np.ndarray:
    rng, logs = np.random.default_rng(0), [LEVEL]
    for _ in range(rows - 1):
        logs.append(rng.normal(LEVEL + SLOPE * (logs[-1] - LEVEL), SIGMA))
    return rng.poisson(np.exp(logs))


def with_ssm_jax(rows: int) -> Run:
    import ssm_jax as ssm

    model = ssm.Model(ssm.models.Gompertz(), {"count": ssm.models.Poisson()})
    data = ssm.Data({"t": np.arange(rows), "count": counts(rows)}, time="t")
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        start = time.perf_counter()
        fit = ssm.fit(model, data, progress=False, key=seed)
        seconds = time.perf_counter() - start
        figures = {
            "Lowest ESS": fit.summary()["ess"].min(),
            "Share of fits with a doubt": bool(fit.doubts),
            "Share of fits handed over to chains": fit.method != "importance",
        }
        values = {f"{name} ({rows:,} rows)": value for name, value in figures.items()}
        return Outcome(1, values, seconds=seconds)

    return run


CASE = Case(
    title="A long series",
    method=f"""`ssm.fit` on its defaults, for `Gompertz` with Poisson error. The counts are
        simulated, and their log mean is an AR(1) about {LEVEL:g} with a slope of {SLOPE} and a step
        sd of {SIGMA}. The ratio is how many times as long the longer series takes.""",
    unit="fits",
    sides=[
        Side(
            f"{rows:,} rows", with_ssm_jax, None, {"rows": rows}, rival=False, nets_compilation=True
        )
        for rows in (1000, 10_000)
    ],
    workloads=[Workload("float32", float64=False)],
    rounds=1,
    has_answers=False,
)
