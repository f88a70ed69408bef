import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY

import jaxswitch as jsw
from jaxswitch._util import machine


def system(root, groups, files):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": x for k, x in files.items()},
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, "utf-8")
    return root


@pytest.mark.parametrize(
    ("groups", "files", "quotas"),
    [
        ("0::/", {"cpu.max": "150000 100000\n", "memory.max": "4096\n"}, (1.5, 4096)),
        ("0::/", {"cpu.max": "max 100000\n", "memory.max": "max\n"}, (math.inf, math.inf)),
        (
            "0::/job/step",
            {"job/cpu.max": "2 1", "job/step/cpu.max": "8 1", "job/step/memory.max": "7"},
            (2, 7),
        ),
        (
            "4:cpu,cpuacct:/docker/1\n3:memory:/docker/1",
            {
                "cpu/cpu.cfs_quota_us": "50000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "9",
            },
            (0.5, 9),
        ),
        (
            "4:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            (math.inf, math.inf),
        ),
    ],
)
def test_quotas_are_read_from_either_kind_of_control_group(tmp_path, groups, files, quotas):
    assert machine._quotas(system(tmp_path, groups, files)) == quotas


@given(cpus=st.text("0123456789 -max\n²"), size=st.text())
def test_any_text_gives_positive_quotas(tmp_path_factory, cpus, size):
    root = system(tmp_path_factory.mktemp("root"), "0::/", {"cpu.max": cpus, "memory.max": size})
    assert min(machine._quotas(root)) > 0


def test_threads_and_the_output_limit_follow_the_container(tmp_path, monkeypatch):
    files = {"cpu.max": "50000 100000", "memory.max": str(2**28)}
    monkeypatch.setattr(machine, "_ROOT", system(tmp_path, "0::/", files))
    assert machine.cores() == 1
    with pytest.raises(ValueError, match="too large for the 0.2 GiB"):
        jsw.simulate(jsw.models.gbm(), 1, 1, key=KEY, n_paths=10**7)
