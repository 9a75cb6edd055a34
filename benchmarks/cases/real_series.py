"""The default fit of each of 500 real series of counts."""

import os
import time
import warnings

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload
from benchmarks.reference_models import deer

FILE = deer.FILE.with_name("gpdd.csv")


def on_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def with_ssm_jax() -> Run:
    on_one_core()
    import jax
    import pandas as pd

    import ssm_jax as ssm

    model = ssm.Model(ssm.models.Gompertz(), {"count": ssm.models.NegativeBinomial()})
    tables = [ssm.Data(own, time="year") for _, own in pd.read_csv(FILE).groupby("series")]
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def one(data: ssm.Data, seed: int) -> tuple[float, bool, bool]:
        compiled.clear()
        start = time.process_time()
        fit = ssm.fit(model, data, progress=False, key=seed)
        seconds = time.process_time() - start
        if any(compiled):
            return one(data, seed)
        is_sound = not fit.doubts and fit.summary()["ess"].min() >= 400
        return seconds, is_sound, fit.method != "importance"

    def run(seed: int) -> Outcome:
        seconds, sound, handed = np.transpose([one(data, seed) for data in tables])
        figures = {
            "Median CPU-seconds": np.median(seconds),
            "Longest CPU-seconds": seconds.max(),
            "Series with an ESS of 400 and no doubt": sound.sum(),
            "Series handed over to chains": handed.sum(),
        }
        return Outcome(work=len(tables), values=figures, seconds=seconds.sum())

    return run


CASE = Case(
    title="Real series",
    method="""Each of 500 series of 20 to 60 yearly counts from the Global Population Dynamics
        Database is fitted by its own call of `ssm.fit`, on one core in float64. The model is
        `Gompertz` with negative binomial error, and its priors and the method are the defaults. A
        fit that compiled anything is timed again.""",
    unit="series",
    sides=[Side("ssm_jax", with_ssm_jax, compiles=False)],
    workloads=[Workload("500 series")] if FILE.exists() else [],
    rounds=1,
)
