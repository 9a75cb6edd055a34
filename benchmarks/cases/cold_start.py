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
ON_EACH_CORE = ("jags", "numpyro")
ITERATIONS["stan"] = ITERATIONS["numpyro"]


def environment(folder: str) -> dict[str, str]:
    """That of a user whose caches of programs are in a folder."""
    usual = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return usual | {"JAX_ENABLE_COMPILATION_CACHE": "True", "SSM_JAX_CACHE": folder}


def with_new_process(library: str, name: str, cached: bool) -> Run:
    kept = tempfile.TemporaryDirectory()
    table = {key: column.tolist() for key, column in posteriors.written(name).table().items()}
    copies = os.cpu_count() if library in ON_EACH_CORE else 1
    settings = {"dense": True} if library in ("numpyro", "stan") else {}
    if library in ITERATIONS:
        settings["draws"] = ITERATIONS[library][name] // copies

    def run(seed: int) -> Outcome:
        with tempfile.TemporaryDirectory() as empty:
            folder = kept.name if cached else empty
            variables, own = environment(folder), {"folder": folder} if library == "stan" else {}
            if library == "numpyro" and cached:
                variables["JAX_COMPILATION_CACHE_DIR"] = folder
                variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            order = json.dumps([library, name, table, settings | own, seed])
            printed = subprocess.check_output(
                [sys.executable, "-m", __name__, order], env=variables
            )
        return Outcome(work=1 / copies, draws=json.loads(printed.splitlines()[-1]))

    return run


def _workload(name: str, cached: bool) -> Workload:
    def side(label: str, library: str, peer=None, **options) -> Side:
        options |= {"per_core": library in ON_EACH_CORE, "compiles": cached and peer is None}
        return Side(label, with_new_process, peer, {"library": library}, **options)

    sides = [
        side("ssm_jax", "ssm_jax"),
        side("NumPyro", "numpyro"),
        side("JAGS", "jags", peers.JAGS),
        *([] if cached else [side("Stan", "stan", peers.STAN)]),
    ]
    label = f"{name}, {'warm' if cached else 'empty'} cache"
    return Workload(label, {"name": name, "cached": cached}, sides=sides)


CASE = Case(
    title="From a new process",
    method="""The three posteriors, timed from the start of Python, with imports and compilation.
        The peers run just the iterations that give a lowest effective sample size near 1,000, with
        a dense metric where they have one: JAGS and NumPyro in a process on each core, and Stan in
        one that first compiles the model. ssm_jax runs one process on its defaults, which gives
        several times that. NumPyro's warm cache is JAX's persistent one.""",
    unit="fits",
    rounds=3,
    workloads=[_workload(name, cached) for cached in (False, True) for name in posteriors.MODELS],
)

if __name__ == "__main__":
    library, name, table, settings, seed = json.loads(sys.argv[1])
    columns = {key: np.array(column) for key, column in table.items()}
    fit = posteriors.FITTERS[library](posteriors.written(name), columns, **settings)
    print(json.dumps({key: np.asarray(draws).tolist() for key, draws in fit(seed).items()}))
