"""A localised ensemble filter for Lorenz-96, against the same with a tenth of the variables."""

import time

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload
from benchmarks.reference_models import lorenz

ROWS, MEMBERS, HALF_WIDTH = 100, 7, 7.28


def with_ssm_jax(variables: int, rows: int = ROWS) -> Run:
    import ssm_jax as ssm

    system = lorenz.LORENZ_96._replace(size=variables)
    model, (truth, y) = system.model(), system.simulated(rows, 0)
    data, taper = ssm.Data.from_arrays({"y": y}), lorenz.ring_taper(variables, HALF_WIDTH)

    def run(seed: int) -> Outcome:
        start, options = time.perf_counter(), {"num_members": MEMBERS, "taper": taper, "key": seed}
        means = np.asarray(ssm.kalman_filter(model, data, method="ensemble", **options).mean)
        seconds = time.perf_counter() - start
        return Outcome(rows, {"Error": lorenz.error(means, truth, 3 * rows // 4)}, seconds=seconds)

    return run


CASE = Case(
    title="A large state",
    method=f"""`ssm.kalman_filter` on Lorenz-96, with {MEMBERS} members, a sparse taper of
        half-width {HALF_WIDTH} and the default inflation. A call filters {ROWS} rows in which every
        variable is observed, and includes its checks of the table and the taper. The ratio is how
        many times as long the larger state takes.""",
    unit="rows",
    sides=[
        Side(f"{size:,} variables", with_ssm_jax, None, {"variables": size}, rival=False)
        for size in (4000, 40_000)
    ],
    workloads=[Workload("float32", float64=False)],
    # Each side has a true path of its own.
    allowance={"Error": 0.02},
)
