"""What the compiler plans for a function on a 40 GB A100. It needs `jax[cuda13]`, but no GPU, and runs nothing."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jaxtyping import PyTree

from experiments import hlo

# NVIDIA's published figures for the card, as XLA's description of a device.
_TARGET = """platform_name: "CUDA" device_description_str: "A100" gpu_device_info {
    cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
    device_memory_size: 40000000000 memory_bandwidth: 1555000000000 l2_cache_size: 41943040
    shared_memory_per_core: 167936 shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
    registers_per_core_limit: 65536 registers_per_block_limit: 65536
    threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
    thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}"""


class Plan(NamedTuple):
    work: hlo.Work
    scratch: int  #: in bytes
    least: int  #: the bytes that the job cannot avoid moving: its arguments and its results

    def figures(self) -> dict[str, float]:
        return self.work._asdict() | {"scratch_gb": self.scratch / 1e9, "times_least": self.work.moved / self.least}


@cache
def device() -> jax.Device:
    return topologies.get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1").devices[0]


def plan(function: Callable[..., PyTree], *arguments: PyTree) -> Plan:
    """Compile `function` for the A100. `arguments` are trees of arrays, or of their shapes."""
    sharding = jax.sharding.SingleDeviceSharding(device())
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    program = jax.jit(function).lower(*shapes).compile()
    memory = program.memory_analysis()
    least = memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Plan(hlo.work(program.as_text() or ""), memory.temp_size_in_bytes, least)
