"""`make gpu-check`, through which the whole suite runs tests/devices in a process of its own."""

import re
import subprocess
import sys

import pytest

from benchmarks.gpu_check import WORKLOADS, found_gpu
from tests.devices import kernels
from tests.helpers import ROOT


def check(*flags):
    command = [sys.executable, "-m", "benchmarks.gpu_check", *flags]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def assert_passed(finished):
    if finished.returncode:
        pytest.fail(finished.stdout + finished.stderr, pytrace=False)
    assert re.search(r"^\d+ passed", finished.stdout, re.MULTILINE)
    assert finished.stdout.count(", n=2^") == len(WORKLOADS)


@pytest.mark.skipif(not kernels.IS_SUPPORTED, reason="torch is too old for a pretend device")
def test_the_pretend_devices_pass():
    assert_passed(check("--pretend"))


def test_a_real_gpu_passes_or_is_said_to_be_missing():
    finished = check()
    if found_gpu():
        assert_passed(finished)
    else:
        assert finished.returncode == 1
        assert "No GPU was found" in finished.stderr
