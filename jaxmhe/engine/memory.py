"""How much of the host's memory this process may use, and how many compiled programs it may hold."""

import contextlib
import gc
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

_OWN_MAPS = Path("/proc/self/maps")
_MAX_MAPS = Path("/proc/sys/vm/max_map_count")
_SHARE_OF_MAPS = 0.7
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def host_bytes() -> float:
    """Find the least of the machine's memory and the limits of the process, its container and its Slurm job."""
    return min([math.inf, *_machine_limits(), *_control_group_limits(), *_slurm_limits()])


def make_room_for_programs() -> None:
    """Drop JAX's compiled programs if they near Linux's limit on memory maps, past which the compiler aborts.

    A study's program takes about a thousand maps, and the usual limit is 65,530.
    """
    limit = _text(_MAX_MAPS)
    if limit.isdecimal() and _text(_OWN_MAPS).count("\n") > _SHARE_OF_MAPS * int(limit):
        jax.clear_caches()
        gc.collect()


def _machine_limits() -> Iterator[int]:
    with contextlib.suppress(ImportError, ValueError):  # Windows has neither figure
        import resource

        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space > 0:
            yield address_space


def _control_group_limits() -> Iterator[int]:
    """Linux enforces the limit of the process's own group, and of every group above it."""
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2 has one tree for all controllers
            tree = _GROUPS
            name = "memory.max"
        elif "memory" in controllers.split(","):
            tree = _GROUPS / "memory"
            name = "memory.limit_in_bytes"
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            limit = _text(tree / folder / name)
            if limit.isdecimal():
                yield int(limit)


def _slurm_limits() -> Iterator[int]:
    """A cluster may enforce these without a control group. They are in MiB, and 0 stands for the whole node."""

    def setting(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    mebibytes = setting("MEM_PER_NODE") or setting("MEM_PER_CPU") * setting("CPUS_ON_NODE")
    if mebibytes:
        yield mebibytes * 2**20


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
