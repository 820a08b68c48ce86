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

# The last task of an array has the array's own number. It is warned once the first has finished.
JOBS = r"""
set -e
submit() { "$ROOT/slurm/submit" --parsable --nodes=1 --ntasks-per-node="$1" --time=20 "${@:2}"; }
warn() {
    until compgen -G "$2/checkpoint/solve-*" >/dev/null; do sleep 0.05; done
    scancel --batch --signal=USR1 "$1"
}
job=$(submit 2 reduce $LONG --no-report)
warn "$job" "results/job-$job"
array=$(submit 1 --array=1-3%1 array list.txt --no-report)
for task in 2 3; do warn "${array}_$task" "results/list-$task"; done
PMOR_LAUNCHER=$PWD/late-warning submit 2 scaling heated-rod --size 300 --tol 1e-4 --order 2
while [[ -n $(squeue --noheader) ]]; do sleep 0.2; done
"""
# The warning comes when the first run has just ended.
LATE_WARNING = """#!/bin/bash
trap "" USR1
mpiexec "$@"
status=$?
[[ -n $SLURM_RESTART_COUNT ]] || kill -USR1 $PPID
exit $status
"""
WITHOUT_NTASKS = """
set -e
job="$ROOT/slurm/submit --nodes=1 --ntasks-per-node=2 --export=ALL,BASH_ENV=$PWD/as-23.02"
flags="--size 50 --tol 1e-2 --no-report"
$job reduce heated-rod $flags
$job --array=1 array list.txt $flags
$job scaling heated-rod $flags
$ROOT/slurm/submit --ntasks=2 reduce heated-rod $flags
while [[ -n $(squeue --noheader) ]]; do sleep 0.2; done
"""
LONG = "sandwich-plate --size 1000"
SHELL = """
import os, pty, sys
job = "srun --mpi=pmi2 -n 8 --pty bash -c".split()
command = '[ $SLURM_PROCID != 0 ] || "$0" -m pmor.run heated-rod --size 50 --tol 1e-2 --no-report; exit $?'
sys.exit(os.waitstatus_to_exitcode(pty.spawn([*job, command, sys.executable])))
"""


def need_root_and(*tools):
    if os.geteuid() or not all(shutil.which(tool, path=ENVIRONMENT["PATH"] + ":/usr/sbin") for tool in tools):
        lacking(f"this needs root and {', '.join(tools)}")


@pytest.mark.ci_only
def test_batch_scripts_and_requeueing(petsc, tmp_path):
    need_root_and("slurmctld", "slurmd", "sbatch")
    shutil.copytree(ROOT / "data", tmp_path / "my data")
    (tmp_path / "list.txt").write_text(f"'my data/cantilever.toml' --order 9 --tol 1e-3\n{LONG}\n{LONG}\n")
    (tmp_path / "late-warning").write_text(LATE_WARNING)
    (tmp_path / "late-warning").chmod(0o755)
    command = [ROOT / "slurm/local-cluster", "timeout", 240, "bash", "-c", JOBS]
    done = finish(start(command, tmp_path, ROOT=str(ROOT), PMOR_VENV=sys.prefix, LONG=LONG), 300)
    logs = {path.stem.removeprefix("slurm-"): path.read_text() for path in tmp_path.glob("slurm-*.out")}
    assert done.code == 0, done.err + str(logs)
    assert summary_of(tmp_path / "results/job-1")["ranks"] == 2
    assert summary_of(tmp_path / "results/list-1")["full_model"]["order"] == 40
    table = next(tmp_path.glob("results/scaling-*/table.md"))
    assert len(table.read_text().strip().splitlines()) == 4
    assert not summary_of(table.parent / "1")["converged"]
    assert logs[table.parent.name.removeprefix("scaling-")].count("requeueing") == 1
    for job, requeued in {"1": 1, "2_1": 0, "2_2": 1, "2_3": 1}.items():
        counts = [logs[job].count(words) for words in ("requeueing", "resuming from", "problem   ", "wrote ")]
        assert counts == [requeued, requeued, requeued + 1, 1], logs[job]


@pytest.mark.ci_only
def test_batch_scripts_without_the_number_of_tasks(petsc, tmp_path):
    need_root_and("slurmctld", "slurmd", "sbatch")
    (tmp_path / "list.txt").write_text("heated-rod\n")
    # Bash reads this file before a script, which then sees what SLURM 23.02 sets on a node that it has to itself.
    (tmp_path / "as-23.02").write_text("unset SLURM_NTASKS SLURM_NPROCS BASH_ENV; export SLURM_TASKS_PER_NODE=16\n")
    command = [ROOT / "slurm/local-cluster", "timeout", 120, "bash", "-c", WITHOUT_NTASKS]
    done = finish(start(command, tmp_path, ROOT=str(ROOT), PMOR_VENV=sys.prefix), 180)
    assert done.code == 0, done.err + str([path.read_text() for path in tmp_path.glob("slurm-*.out")])
    results = tmp_path / "results"
    ranks = {
        str(path.parent.relative_to(results)): summary_of(path.parent)["ranks"] for path in results.rglob("*.json")
    }
    assert ranks == {"job-1": 2, "list-1": 2, "scaling-3/1": 1, "scaling-3/2": 2, "job-4": 2}


@pytest.mark.parametrize(
    ("variables", "tasks"),
    [
        ({"NTASKS": "5", "NTASKS_PER_NODE": "8", "JOB_NUM_NODES": "2", "TASKS_PER_NODE": "3,2"}, 5),
        ({"NTASKS_PER_NODE": "8", "JOB_NUM_NODES": "3", "TASKS_PER_NODE": "96(x3)"}, 24),
        ({"JOB_NUM_NODES": "6", "TASKS_PER_NODE": "8(x2),6,4(x3)"}, 34),
    ],
)
def test_the_tasks_of_a_job_on_several_nodes(tmp_path, variables, tasks):
    command = ["bash", "-euc", 'source "$PMOR_HOME/slurm/job.sh"; echo "$tasks"']
    slurm = {"SLURM_NTASKS": ""} | {f"SLURM_{name}": value for name, value in variables.items()}
    done = finish(start(command, tmp_path, PMOR_HOME=str(ROOT), PMOR_VENV=sys.prefix, **slurm)).succeeded()
    assert int(done.out) == tasks


def test_a_command_in_the_shell_of_a_step_runs_alone_and_its_tasks_do_not(petsc, tmp_path):
    need_root_and("slurmctld", "slurmd", "srun")
    jobs = '"$0" -c "$1" && ! PMOR_STACK=serial srun -n 2 "$0" -m pmor.run heated-rod --out never'
    command = [ROOT / "slurm/local-cluster", "timeout", 60, "bash", "-c", jobs, sys.executable, SHELL]
    done = finish(start(command, tmp_path), 100).succeeded()
    assert summary_of(tmp_path / "pmor-out")["ranks"] == 1
    assert "2 ranks need" in done.err
    assert not (tmp_path / "never").exists()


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
