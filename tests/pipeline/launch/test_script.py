"""Profiles and sbatch scripts. tests/cluster hands the scripts to a real Slurm."""

import subprocess
from pathlib import Path

import pytest
import support

from pipeline.cli.cluster import submit
from pipeline.engine import cluster
from pipeline.errors import InputError
from pipeline.launch import script
from pipeline.launch.profile import Profile, read_profile
from pipeline.plan.read import read_job


def directives(each):
    lines = each.text.splitlines()
    return [line.removeprefix("#SBATCH ") for line in lines if line.startswith("#SBATCH ")]


def test_a_profile_becomes_directives_and_set_up_lines():
    site = {"account": 1234, "gpu_type": "a100", "directives": ["--qos=long"], "setup": ["ml cuda"]}
    (run,) = script.chain(Path("/runs/ou"), None, read_profile("gpu", site), None)
    wanted = "--partition=gpu --account=1234 --nodes=2 --gres=gpu:a100:4 --qos=long --requeue"
    assert {*wanted.split(), "--signal=B:USR1@120"} <= set(directives(run))
    assert run.text.rindex("#SBATCH") < run.text.index("\nml cuda\n") < run.text.index("\nexec ")


def test_a_sweep_is_arrays_of_its_unfinished_points_and_a_small_table_job():
    gpu, cpu = read_profile("gpu", {"parallel": 2}), read_profile("cpu", {"partition": "short"})
    first, run, table = script.chain(Path("/grid"), [0, 1, 2, 5], gpu, cpu)
    assert [each.after for each in (first, run, table)] == [None, "aftercorr", "afterany"]
    assert "--array=0-2,5" in directives(first) and "--array=0-2,5%2" in directives(run)
    assert {"--partition=short", "--nodes=1"} <= set(directives(table))
    (table,) = script.chain(Path("/grid"), [], gpu, None)
    assert table.after is None and "--gres" not in table.text


def test_the_table_job_keeps_only_the_directives_that_suit_it():
    site = {"directives": ["--qos=long", "--gpus-per-task=1", "--constraint=a100"]}
    for partition, kept in ((None, {"--qos=long", "--constraint=a100"}), ("cpu", {"--qos=long"})):
        profile = read_profile("gpu", site | {"table_partition": partition})
        (table,) = script.chain(Path("/grid"), [], profile, None)
        assert set(site["directives"]) & set(directives(table)) == kept


@pytest.mark.parametrize("name", ["a b", "it's", '"$(touch oops)"', "`touch oops`", "{{setup}}"])
def test_a_path_stays_text(name, tmp_path):
    echo = tmp_path / "print arguments"
    echo.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    echo.chmod(0o700)
    (run,) = script.chain(tmp_path / name, None, Profile(python=str(echo)), None)
    printed = subprocess.check_output(["bash", "-c", run.text], text=True)
    assert str(tmp_path / name) in printed.splitlines()
    assert not Path("oops").exists()


@pytest.mark.parametrize("name", ["a\nb", "a\\b"])
def test_a_path_that_slurm_cannot_take_is_refused_before_it_is_made(name):
    done = support.bridges_here("submit", "ou", "--slurm=cpu", "--dry-run", "--out", name)
    assert done.returncode == 2 and "Choose another --out" in done.stderr
    assert not Path(name).exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"partition": "a\ntouch oops"}, "partition: must be a name"),
        ({"account": "$USER"}, "account: must be a name"),
        ({"directives": ["--qos=a\ntouch oops"]}, "directives.0: must be one line"),
        ({"node": 2}, "Did you mean 'nodes'"),
        ({"nodes": 0}, "nodes: must be greater"),
        ({"memory": "lots"}, "memory: must be a size"),
        ({"time": "soon"}, "time: must be a time"),
        ({"time": "2:30"}, "longer than grace"),
    ],
)
def test_a_wrong_profile_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_profile("cpu", change)


def test_a_password_stays_out_of_scripts():
    profile = Profile(setup=["export MLFLOW_TRACKING_URI=http://me:hunter2@127.0.0.1"])
    with pytest.raises(InputError, match="no password") as refusal:
        script.chain(Path("/run"), None, profile, None)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"slurm": "cpu", "ray": "http://127.0.0.1"}, "exactly one"),
        ({"ray": "http://me:hunter2@127.0.0.1"}, "no password"),
        ({"ray": "127.0.0.1:6379"}, "URL of the Jobs API"),
        ({"ray": "http://127.0.0.1", "remote_out": "runs"}, "absolute path"),
        ({"slurm": "cpus"}, "Did you mean 'cpu'"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        submit("ou", **options)


@pytest.mark.parametrize(
    ("nodes", "trainers", "share", "layout"),
    [
        ([{"CPU": 1}], None, 1, (1, 1, False, True)),
        ([{}, {"CPU": 4}, {"CPU": 4}], None, 1, (8, 2, False, True)),
        ([{"CPU": 4}, {"CPU": 4}], None, 4, (2, 1, False, True)),
        ([{"CPU": 4, "GPU": 1}], None, 1, (1, 1, True, False)),
        ([{"CPU": 4, "GPU": 4}], 3, 1, (1, 3, True, True)),
        ([{"CPU": 4, "GPU": 4}], None, 2, (2, 2, True, False)),
    ],
)
def test_generators_and_trainers_never_need_the_same_gpu_at_once(nodes, trainers, share, layout):
    job = read_job(support.SMALL, {"resources.trainers": trainers})
    found = cluster.divide(job.resources, dict(zip("abc", nodes, strict=False)), share)
    assert found[:4] == layout
    assert found.hosts == {id for id, node in zip("abc", nodes, strict=False) if node}
