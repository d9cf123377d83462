"""The limits of a job on a cluster, from system files that are laid out in a folder."""

import pathlib
import types

import pytest

from kaczmarz_xp._runtime import machine

GIB = 1 << 30
VERSION_2 = {
    "proc/self/cgroup": "0::/slurm/job_7/task_0\n",
    "sys/fs/cgroup/slurm/job_7/memory.max": f"{4 * GIB}\n",
    "sys/fs/cgroup/slurm/job_7/memory.stat": f"file {2 * GIB}\nanon {GIB}\n",
    "sys/fs/cgroup/slurm/job_7/task_0/memory.max": "max\n",
    "sys/fs/cgroup/slurm/job_7/task_0/cpu.max": "max 100000\n",
    "sys/fs/cgroup/slurm/cpu.max": "250000 100000\n",
}
VERSION_1 = {
    "proc/self/cgroup": "7:memory:/slurm/job_7/task_0\n3:cpu,cpuacct:/slurm/job_7\n1:name=x:/\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
    "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": f"{4 * GIB}\n",
    "sys/fs/cgroup/memory/slurm/job_7/memory.stat": f"rss 5\ntotal_rss {GIB}\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
    "sys/fs/cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "300000\n",
    "sys/fs/cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000\n",
}
CONTAINER = {
    "proc/self/cgroup": "7:memory:/docker/abc\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{3 * GIB}\n",
    "sys/fs/cgroup/cpu.max": "300000 100000\n",
}


@pytest.mark.parametrize(
    ("files", "free", "cores"),
    [(VERSION_2, 3, 3), (VERSION_1, 3, 3), (CONTAINER, 3, 3), ({}, 500, 64)],
)
def test_on_a_large_node(tmp_path, monkeypatch, files, free, cores):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    def moved(path):
        return (
            tmp_path / path[1:] if str(path).startswith(("/proc", "/sys")) else pathlib.Path(path)
        )

    node = types.SimpleNamespace(total=512 * GIB, available=500 * GIB)
    monkeypatch.setattr(machine, "Path", moved)
    monkeypatch.setattr("psutil.virtual_memory", lambda: node)
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    monkeypatch.setattr(machine, "_free_memory_in", machine._free_memory_in.__wrapped__)
    assert (machine.free_memory(), machine.core_count.__wrapped__()) == (free * GIB, cores)
    monkeypatch.setattr(machine, "_sharers", 1)
    machine.share_memory_among(4)
    assert machine.free_memory() == free * GIB // 4
