"""Studies in other processes: killed, on several devices, and on two hosts over loopback."""

import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from study import toy_study
from study.toy_study import assert_same, run

from jaxcp import study


@pytest.fixture
def launch():
    processes = []
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}

    def start(*arguments):
        command = [sys.executable, toy_study.__file__, *map(str, arguments)]
        env = environment | {"JAX_PLATFORMS": "cpu"}
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def output(process):
    text, _ = process.communicate(timeout=240)
    assert process.returncode == 0
    return text


def test_a_killed_run_resumes_with_another_batch_size(launch, tmp_path, expected, computed):
    process = launch("stall_in_mid_write", tmp_path)
    assert process.stdout.readline() == "stalled\n"
    process.kill()
    assert process.wait() != 0
    assert list(tmp_path.glob(".*.partial"))

    assert_same(run(out=tmp_path, batch_size=5), expected[1])
    assert sorted(computed) == list(range(12, 23))
    assert_same(study.load(tmp_path), expected[1])


def test_several_devices_give_the_same_results(launch, tmp_path, expected):
    failures = output(launch("on_three_devices", tmp_path))
    assert_same(study.load(tmp_path / "plain"), expected[1])
    assert_same(study.load(tmp_path / "vectorised"), expected[1])
    assert failures.strip() == str(np.flatnonzero(expected[0][:, 0] > 0.8).tolist())


def test_two_hosts_share_the_work_and_its_errors(launch, tmp_path, expected):
    run(out=tmp_path / "disk1", num_replicates=5)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = map(output, [launch("as_host", tmp_path, host, port) for host in (0, 1)])

    assert f"computed {list(range(5, 14))}" in first
    assert f"computed {list(range(14, 23))}" in second
    for name in ("disk0", "disk1", "shared"):
        assert_same(study.load(tmp_path / name), expected[1])
    assert pd.read_csv(tmp_path / "modes.csv")["count"].sum() == 400
    assert "Hosts 0 and 1 are running different studies" in first
    assert "Hosts 0 and 1 are running different studies" in second
    assert "stopped on host 0 with ZeroDivisionError" in second
