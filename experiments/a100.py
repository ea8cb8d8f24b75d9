"""What the compiler plans for a function on a 40 GB A100. It needs `jax[cuda13]`, but no GPU, and runs nothing."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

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
_NO_KERNEL = re.compile("parameter|constant|(get-)?tuple(-element)?|bitcast|after-all|opt-barrier|add-dependency")
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:.+\n)*?)\}$", re.MULTILINE)
_INSTRUCTION = re.compile(r" = .*? ([a-z][\w-]*)\(.*?\)(.*)")


class Plan(NamedTuple):
    scratch_gb: float
    fewest: int  #: kernel launches, on the cheapest side of each branch and with one pass of each open loop
    most: int  #: the same on the dearest side
    open_loops: int  #: loops whose length depends on the data, so that each pass waits for the host
    innermost: int  #: the most launches in a pass of an open loop that holds no other: a Newton step


@cache
def device() -> Any:
    return topologies.get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1").devices[0]


def plan(function: Callable[..., Any], *arguments: Any) -> Plan:
    """`arguments` are trees of arrays, or of their shapes."""
    place = jax.sharding.SingleDeviceSharding(device())
    shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype, sharding=place), arguments)
    return read(jax.jit(function).lower(*shapes).compile())


def read(program: jax.stages.Compiled) -> Plan:
    found = _COMPUTATION.findall(program.as_text() or "")
    bodies = {"ENTRY" if entry else name: _INSTRUCTION.findall(body) for entry, name, body in found}

    def whole(name: str) -> Plan:
        _, fewest, most, loops, innermost = zip(*(single(*line) for line in bodies[name]), strict=True)
        return Plan(0, sum(fewest), sum(most), sum(loops), max(innermost))

    def single(operation: str, attributes: str) -> Plan:
        if operation in ("conditional", "call"):
            _, fewest, *dearest = zip(
                *map(whole, re.findall(r"%([\w.-]+)", attributes.split("metadata")[0])), strict=True
            )
            return Plan(0, min(fewest), *map(max, dearest))
        if operation != "while":
            return Plan(0, *[int(not _NO_KERNEL.fullmatch(operation))] * 2, 0, 0)
        body = whole(re.findall(r"body=%([\w.-]+)", attributes)[0])
        if passes := re.findall(r'"known_trip_count":\{"n":"(\d+)"', attributes):
            return body._replace(fewest=body.fewest * int(passes[0]), most=body.most * int(passes[0]))
        return body._replace(open_loops=body.open_loops + 1, innermost=body.innermost or body.most)

    return whole("ENTRY")._replace(scratch_gb=program.memory_analysis().temp_size_in_bytes / 1e9)
