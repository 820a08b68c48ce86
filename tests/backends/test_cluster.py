"""A real SLURM on loopback, and two hosts that share neither memory nor files."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ENVIRONMENT, ROOT, finish, lacking, start, summary_of
from models import chain, write_problem

import pmor
from pmor.backends.communication.stack import find_stack

pytestmark = pytest.mark.slow

JOBS = r"""
set -e
submit() { "$ROOT/slurm/submit" --nodes=1 --ntasks-per-node=2 --time=20 "$@"; }
submit --wait reduce heated-rod --size 500 --tol 1e-4 --no-report
submit --wait --array=1-2 array list.txt --tol 1e-3 --no-report
submit --wait scaling heated-rod --size 500 --tol 1e-3

job=$(submit --parsable reduce sandwich-plate --no-report --out long)
until [[ -e long/checkpoint/iterate-000001.h5 ]]; do sleep 0.05; done
scancel --batch --signal=USR1 "$job"
until [[ -e long/summary.json ]]; do sleep 0.2; done
"""


def need_root_and(*tools):
    if os.geteuid() or not all(shutil.which(tool, path=ENVIRONMENT["PATH"] + ":/usr/sbin") for tool in tools):
        lacking(f"this needs root and {', '.join(tools)}")


def test_batch_scripts_and_requeueing(petsc, tmp_path):
    need_root_and("slurmctld", "slurmd", "sbatch")
    shutil.copytree(ROOT / "data", tmp_path / "my data")
    (tmp_path / "list.txt").write_text("heated-rod --size 300\n'my data/cantilever.toml' --order 9\n")
    command = [ROOT / "slurm/local-cluster", "timeout", 240, "bash", "-c", JOBS]
    done = finish(start(command, tmp_path, ROOT=str(ROOT), PMOR_VENV=sys.prefix), 300)
    logs = "".join(path.read_text() for path in tmp_path.glob("slurm-*.out"))
    assert done.code == 0, done.err + logs
    assert summary_of(tmp_path / "results/job-1")["ranks"] == 2
    assert [summary_of(tmp_path / f"results/list-{line}")["full_model"]["order"] for line in (1, 2)] == [300, 40]
    assert len(next(tmp_path.glob("results/scaling-*/table.md")).read_text().strip().splitlines()) == 4
    assert "requeueing" in logs
    assert "resuming from long/checkpoint" in logs


@pytest.fixture
def hosts():
    """Two network namespaces, joined by a virtual cable on 10.77.0.0/24."""
    need_root_and("ip", "unshare")
    names = [f"pmor-{os.getpid()}-{k}" for k in (1, 2)]

    def ip(*words):
        subprocess.run(["ip", *words], check=True, timeout=20)

    try:
        for name in names:
            ip("netns", "add", name)
        ip("link", "add", "cable", "netns", names[0], "type", "veth", "peer", "cable", "netns", names[1])
        for k, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"10.77.0.{k}/24", "dev", "cable")
            for device in ("lo", "cable"):
                ip("-n", name, "link", "set", device, "up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], timeout=20, check=False)


def test_two_hosts(petsc, hosts, tmp_path):
    if "Open MPI" not in find_stack().versions["mpi"]:
        pytest.skip("the launch agent is written for Open MPI")
    model, private = chain(), tmp_path / "first-host"
    private.mkdir()
    agent = tmp_path / "agent"
    # In place of ssh: enter the second host, where the first one's folder and shared memory are empty.
    agent.write_text(f"""#!/bin/sh
        shift
        exec ip netns exec {hosts[1]} unshare --uts --ipc --mount sh -c \\
            "hostname second && mount -t tmpfs none {private} && mount -t tmpfs none /dev/shm && $*"
        """)
    agent.chmod(0o755)
    options = {
        "plm_rsh_agent": agent,
        "pml": "ob1",
        "btl": "tcp,self",
        "btl_tcp_if_include": "cable",
        "oob_tcp_if_include": "cable",
    }
    mpiexec = Path(sys.executable).with_name("mpiexec")
    job = [
        "ip",
        "netns",
        "exec",
        hosts[0],
        mpiexec,
        "--host",
        "10.77.0.1,10.77.0.2",
        "-n",
        2,
        sys.executable,
        "-m",
        "pmor.run",
    ]
    flags = (
        write_problem(model, private),
        "--tol",
        1e-6,
        "--groups",
        1,
        "--basis",
        "--no-report",
        "--out",
        private / "out",
    )
    variables = {f"OMPI_MCA_{name}": str(value) for name, value in options.items()}
    finish(start([*job, *flags], tmp_path, TMPDIR=str(private), **variables)).succeeded()
    assert summary_of(private / "out")["ranks"] == 2
    assert model.errors(pmor.load(private / "out/rom.h5"))[0] <= 1e-6
