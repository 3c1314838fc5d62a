"""Slurm's commands as sites wrap them. tests/cluster has the same in front of a real Slurm."""

import os
from pathlib import Path

import pytest

from pipeline.errors import RunError
from pipeline.launch import queues, script, slurm, variables
from pipeline.launch.profile import Profile
from pipeline.record import prepare


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def write(name, lines):
        Path(name).write_text(f'#!/bin/sh\necho "$*" >> {name}.calls\n{lines}\n')
        Path(name).chmod(0o700)

    return write


@pytest.mark.parametrize(
    ("printed", "cluster"),
    [
        (r"Checking your quota; 99%% used\n123", None),
        (r"* Welcome *\n2026\n123;east\nHours left:\n5000", "east"),
        (r"\033[1mSubmitted batch job 123 on cluster east\033[0m", "east"),
    ],
)
def test_the_id_and_the_cluster_are_found_among_banners(command, printed, cluster):
    on = f"--clusters={cluster} " if cluster else ""
    command("sbatch", rf"printf '{printed}\n'")
    command("scancel", "")
    mine = f"*{on.strip()}*--jobs=123"
    command("squeue", f'echo "CLUSTER: east"; case $* in {mine}) echo "job|123|RUNNING|None"; esac')
    path = prepare.prepare("ou", {"sde.dim": 1}, "run").path
    queues.submit(path, slurm=Profile())
    assert queues.describe([path])[path]["queue"] == "job 123 running"
    assert queues.cancel(path) == ["123"]
    assert Path("scancel.calls").read_text() == f"{on}123\n"


def test_a_job_from_inside_another_takes_over_nothing_of_it(command, monkeypatch):
    outer = "SLURM_JOB_ID SLURM_MEM_PER_CPU SLURM_ARRAY_TASK_ID SLURM_CPU_BIND CUDA_VISIBLE_DEVICES"
    kept = {"SLURM_CONF", "SBATCH_ACCOUNT"}
    for name in (*outer.split(), *kept, "SQUEUE_PARTITION"):
        monkeypatch.setenv(name, "1")
    command("sbatch", "env")
    names = {line.partition("=")[0] for line in slurm.call("sbatch").splitlines()}
    assert names & {*outer.split(), *kept, "SQUEUE_PARTITION"} == kept


def test_the_users_variables_add_to_a_script_and_never_overrule_it(monkeypatch):
    always = "TIMELIMIT OUTPUT ERROR JOB_NAME MEM_PER_CPU GPUS_PER_NODE QOS ARRAY_INX WAIT"
    for name in f"{always} NO_REQUEUE ACCOUNT EXPORT RESERVATION".split():
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    profile = Profile(gpus=1, memory="8G", directives=["-q long"])
    run, table = script.chain(Path("/grid"), [0], profile, None)
    for each, names in ((run, f"{always} NO_REQUEUE"), (table, always)):
        assert set(variables.overruling(each)) == {f"SBATCH_{name}" for name in names.split()}


def test_a_command_that_hangs_is_given_up(command):
    command("squeue", "exec sleep 60")
    with pytest.raises(RunError, match=r"squeue gave no answer in 0\.2 s"):
        slurm.call("squeue", seconds=0.2)
