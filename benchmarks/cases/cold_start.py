"""The wait for a first answer: from a new process to an effective sample size of 1,000."""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers
from benchmarks.cases import posteriors

# The iterations that give an effective sample size of 1,000, from the rates in `posteriors`.
ITERATIONS = {
    "jags": {"bison": 35_000, "wildebeest": 150_000, "deer": 28_000},
    "numpyro": {"bison": 9000, "wildebeest": 10_000, "deer": 1600},
}


def with_new_process(library: str, name: str, cached: bool) -> Run:
    folder = tempfile.TemporaryDirectory()
    table = {key: column.tolist() for key, column in posteriors.written(name).table().items()}
    copies = 1 if library == "ssm_jax" else os.cpu_count()
    settings = {"dense": True} if library == "numpyro" else {}
    if library in ITERATIONS:
        settings["draws"] = ITERATIONS[library][name] // copies

    def run(seed: int) -> Outcome:
        cache = {
            "JAX_ENABLE_COMPILATION_CACHE": str(cached),
            "JAX_COMPILATION_CACHE_DIR": folder.name,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        order = json.dumps([library, name, table, settings, seed])
        command = [sys.executable, "-m", __name__, order]
        printed = subprocess.check_output(command, env=os.environ | cache)
        return Outcome(work=1 / copies, draws=json.loads(printed))

    return run


def _workload(name: str, cached: bool) -> Workload:
    def side(label: str, library: str, peer=None, **options) -> Side:
        options |= {"per_core": library != "ssm_jax", "compiles": cached and peer is None}
        return Side(label, with_new_process, peer, {"library": library}, **options)

    sides = [
        side("ssm_jax", "ssm_jax"),
        side("NumPyro", "numpyro"),
        side("JAGS", "jags", peers.JAGS),
    ]
    label = f"{name}, {'warm' if cached else 'no'} cache"
    return Workload(label, {"name": name, "cached": cached}, sides=sides)


CASE = Case(
    title="From a new process",
    method="""The posteriors above, timed from the start of Python, with imports and compilation.
        The peers run a process on each core, for just the iterations that give a lowest effective
        sample size near 1,000; NumPyro uses a dense metric. ssm_jax runs one process on its
        defaults, which gives several times that. With a warm cache, both JAX sides have JAX's
        persistent cache.""",
    unit="fits",
    workloads=[_workload(name, cached) for cached in (False, True) for name in posteriors.MODELS],
)

if __name__ == "__main__":
    library, name, table, settings, seed = json.loads(sys.argv[1])
    columns = {key: np.array(column) for key, column in table.items()}
    fit = posteriors.FITTERS[library](posteriors.written(name), columns, **settings)
    print(json.dumps({key: np.asarray(draws).tolist() for key, draws in fit(seed).items()}))
