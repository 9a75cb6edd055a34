"""Run a function in fresh interpreters: on one device, on four, or in two joined processes.

    run("tests.scale.jobs:filter_job", "two processes", folder)

The function takes the value for `devices=` and returns a dict of arrays.
"""

import contextlib
import importlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
# Processes, and devices in each.
LAYOUTS = {"one device": (1, 1), "four devices": (1, 4), "two processes": (2, 2)}
PATIENCE = 900


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@contextlib.contextmanager
def started(job, layout, folder):
    """The running processes. Each writes `RANK.log` and, if it finishes, `RANK.npz`."""
    count, devices = LAYOUTS[layout]
    address, processes = f"127.0.0.1:{free_port()}", []
    Path(folder).mkdir(parents=True, exist_ok=True)
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    try:
        for rank in range(count):
            arguments = [job, str(folder), address, str(count), str(rank)]
            with open(Path(folder) / f"{rank}.log", "wb") as log:
                processes.append(
                    subprocess.Popen(
                        [sys.executable, "-m", "tests.scale.launch", *arguments],
                        cwd=ROOT,
                        # Hosts differ in their string hashes, and must still build one program.
                        env=environment | {"PYTHONHASHSEED": str(rank + 1)},
                        stdout=log,
                        stderr=log,
                    )
                )
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def log_of(folder, rank):
    return (Path(folder) / f"{rank}.log").read_text("utf-8", "replace")


def run(job, layout, folder, patience=PATIENCE):
    """What the job returned, which must be the same in every process."""
    with started(job, layout, folder) as processes:
        codes = [process.wait(patience) for process in processes]
    assert not any(codes), "\n".join(log_of(folder, rank)[-6000:] for rank in range(len(codes)))
    first, *others = [dict(np.load(Path(folder) / f"{rank}.npz")) for rank in range(len(codes))]
    for other in others:
        assert other.keys() == first.keys()
        for name, value in first.items():
            np.testing.assert_array_equal(other[name], value, err_msg=f"{name}, between processes")
    return first


def main(job, folder, address, count, rank):
    import jax

    import ssm_jax as ssm
    import tests.conftest  # noqa: F401  The suite's precision and compilation cache.

    # These jobs compile for far longer than they run.
    jax.config.update("jax_disable_most_optimizations", True)
    if int(count) > 1:
        ssm.join_processes(
            coordinator_address=address,
            coordinator_bind_address=address,
            num_processes=int(count),
            process_id=int(rank),
        )
    module, name = job.split(":")
    devices = "all" if jax.device_count() > 1 else None
    np.savez(
        Path(folder) / f"{rank}.npz", **getattr(importlib.import_module(module), name)(devices)
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
