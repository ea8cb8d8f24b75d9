"""The memory limits of containers and of Slurm."""

import pytest

import jaxmhe
from jaxmhe.engine import memory
from tests import reference


@pytest.fixture
def container(tmp_path, monkeypatch):
    def build(own_groups, files):
        for name, text in {"own": own_groups, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
        monkeypatch.setattr(memory, "_GROUPS", tmp_path)

    return build


@pytest.mark.parametrize(
    ("own_groups", "files"),
    [
        ("0::/", {"memory.max": 3000}),
        ("0::/slurm/job:7/step", {"slurm/job:7/step/memory.max": "max", "slurm/job:7/memory.max": 3000}),
        ("0::/pod/own", {"pod/own/memory.max": 3000, "pod/memory.max": 9000}),
        ("5:cpu:/a\n4:memory:/docker/hidden", {"memory/memory.limit_in_bytes": 3000}),
        ("4:cpu,memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": 3000, "memory/memory.limit_in_bytes": 2**63}),
    ],
)
def test_the_tightest_control_group_counts(container, own_groups, files):
    container(own_groups, files)
    assert memory.host_bytes() == 3000


@pytest.mark.parametrize("settings", [{"MEM_PER_NODE": 6}, {"MEM_PER_CPU": 2, "CPUS_ON_NODE": 3}])
def test_slurms_limit_counts(monkeypatch, settings):
    for name, value in settings.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert memory.host_bytes() == 6 * 2**20


def test_no_limit_leaves_the_machines_memory(container, monkeypatch):
    container("0::/", {"memory.max": "max"})
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert 1e9 < memory.host_bytes() < 1e14


def test_a_study_heeds_the_limit(container):
    container("0::/", {"memory.max": 2 * 10**8})
    model = reference.example2()
    with pytest.raises(ValueError, match=r"has 0\.2 GB\. Lower block_size"):
        jaxmhe.monte_carlo(model, {"LS": jaxmhe.LeastSquaresMHE(model, 3)}, runs=10**6, steps=50, block_size=10**6)
