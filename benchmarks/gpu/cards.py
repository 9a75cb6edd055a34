"""Descriptions of two cards, from their data sheets, and compiling a program for one."""

from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun


class Card(NamedTuple):
    name: str
    capability: tuple[int, int]
    multiprocessors: int
    lanes: int
    gigahertz: float
    bandwidth: float
    memory: float
    level_2_cache: int
    shared_kibibytes: int
    threads: int
    # To the host, in bytes a second.
    link: float

    @property
    def description(self) -> str:
        shared, (major, minor) = 1024 * self.shared_kibibytes, self.capability
        fields = {
            "core_count": self.multiprocessors,
            "fpus_per_core": self.lanes,
            "clock_rate_ghz": self.gigahertz,
            "memory_bandwidth": int(self.bandwidth),
            "device_memory_size": int(self.memory),
            "l2_cache_size": self.level_2_cache,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": shared,
            "shared_memory_per_core": shared,
            "registers_per_core_limit": 2**16,
            "registers_per_block_limit": 2**16,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
        }
        listed = " ".join(f"{name}: {value}" for name, value in fields.items())
        capability = f"cuda_compute_capability {{ major: {major} minor: {minor} }}"
        return (
            f'platform_name: "CUDA" device_description_str: "NVIDIA {self.name}" '
            f"dnn_version_info {{ major: 9 }} gpu_device_info {{ {capability} {listed} }}"
        )


CARDS = (
    Card("H100", (9, 0), 132, 128, 1.98, 3.35e12, 80e9, 50 * 2**20, 227, 2048, 50e9),
    Card("T4", (7, 5), 40, 64, 1.59, 3.2e11, 16e9, 4 * 2**20, 64, 1024, 12e9),
)


def compiled_for(card: Card, program: Any) -> jax.stages.Compiled:
    """A closed jaxpr, which can be inspected but not run."""
    jax.devices()  # This loads the plugin.
    layout = {"target_config": card.description, "topology": "1x1x1"}
    (device,) = topologies.get_topology_desc(platform="cuda", **layout).devices
    place = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "card"), jax.P())
    shapes = [
        jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type, sharding=place)
        for each in program.in_avals
    ]
    return jax.jit(jaxpr_as_fun(program)).lower(*shapes).compile()
