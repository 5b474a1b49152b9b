"""The script for several hosts, as two real processes that can reach nothing but each other.

The CPU collectives listen on whatever address the host's name has. So the processes run in
namespaces of their own, where the only interface is the loopback and the name is ``localhost``.
Run as a program, this file is what starts them there.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
SCRIPT = [sys.executable, str(ROOT / "docs" / "several_hosts.py")]
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts"]
SET_FLAGS, UP = 0x8914, 1  # SIOCSIFFLAGS and IFF_UP, of netdevice(7)
PATIENCE = 600  # seconds, only so that a deadlock ends


def launch(folder):
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_FLAGS, struct.pack("16sH22x", b"lo", UP))
    command = [*SCRIPT, folder, "--coordinator", "127.0.0.1:7777", "--processes", "2"]
    processes = [subprocess.Popen([*command, "--process-id", rank]) for rank in "01"]
    try:
        return any(process.wait(PATIENCE) for process in processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_give_the_answers_of_one(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("it needs a network namespace")
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    env |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    answers = []
    for name, command in ("one", SCRIPT), ("two", [*ISOLATED, sys.executable, __file__]):
        (folder := tmp_path / name).mkdir()
        run = subprocess.run([*command, folder], env=env, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr[-4000:]
        answers.append(np.load(folder / "answers.npz"))

    one, two = answers
    for name in ("sweep", "regression", "robust_pca", "resumed"):
        np.testing.assert_allclose(two[name], one[name], atol=1e-6, err_msg=name)
    np.testing.assert_allclose(two["resumed"], two["robust_pca"], rtol=1e-3)
    assert two["resumed steps"] < two["robust_pca steps"]
    assert run.stdout.count("holds 1600 of x's 3200") == 2  # the sweep
    assert run.stdout.count("holds 20480 of x's 40960") == 4  # robust PCA, twice


if __name__ == "__main__":
    sys.exit(launch(sys.argv[1]))
