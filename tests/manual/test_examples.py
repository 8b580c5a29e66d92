"""The examples run as they are written."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

from tests.helpers import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_surrogate_has_its_simulators_indices(capsys):
    found = example("neural_surrogate")
    assert (found["of_network"].total_order - found["simulator"].total_order).abs().max() < 0.01
    assert found["of_network"].shortcut
    assert capsys.readouterr().out.count("indices: n=") == 2


def test_the_thousand_factor_study_finds_the_spot():
    found = example("thousand_factors")
    assert found["spot"].flatten()[found["result"].total_order.argmax()] > 0.2
    assert len(found["fixing"].names) > 850
    assert Path("pixels.png").exists()


def test_an_epidemic_is_driven_by_contacts_early_and_by_recoveries_late():
    total = example("time_series")["result"].total_order
    assert total[:2, 0].min() > 0.5
    assert total[:2, -1].max() < 0.1 < 0.4 < total[2:4, -1].min()


def test_the_network_and_the_data_agree_on_the_main_factors():
    found = example("real_data")
    assert set(found["of_network"].ranking().names[:2]) == {"bmi", "s5"}
    assert set(found["of_data"].ranking().names[:2]) == {"bmi", "s5"}
    assert found["gap"] < 0.05


def test_a_penalty_makes_a_network_ignore_a_factor():
    total = example("ignore_a_factor")["postcode_total"]
    assert total[5] < 0.01 < 0.2 < total[0]


def test_torchrun_shares_a_study():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += [
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        ROOT / "examples/many_devices.py",
    ]
    loopback = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "CUDA_VISIBLE_DEVICES": "",
    }
    output = subprocess.check_output(command, text=True, timeout=240, env=os.environ | loopback)
    assert output.count("converged") == 1
    assert Path("study.safetensors").exists()
