"""What a process does before and as it meets a GPU, with a stand-in for JAX's plugin."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import support

from pipeline.engine import cluster, devices, embedded
from pipeline.errors import InputError, RunError
from pipeline.launch import queues
from pipeline.launch.profile import Profile
from pipeline.plan.read import read_job
from pipeline.plan.schema import Resources
from pipeline.record.folder import RunFolder

FIT = Path(__file__).parents[2] / "stored" / "format2-series" / "job.yaml"


def python(code, **environment):
    command, env = [sys.executable, "-c", code], support.with_stand_in_gpus(**environment)
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)


def test_a_worker_whose_plugin_fails_stops_with_the_reason():
    code = "from pipeline.engine.host import Host, Recipe; Host(True).call(Recipe(*'abc'), id)"
    last = python(code, STAND_IN_FAULT="Unable to load cuSPARSE").stderr.splitlines()[-1]
    assert "holds a GPU and cannot compute on it: Unable to load cuSPARSE" in last
    assert "resources.gpus=0" in last


def test_a_run_from_python_is_repeatable_and_takes_no_memory_or_gpu_from_its_workers(monkeypatch):
    Path("nvidia-smi").write_text("#!/bin/sh\necho Default; echo Exclusive_Process")
    Path("nvidia-smi").chmod(0o700)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=os.pathsep)
    code = """
import os, sys, jax, pipeline
from jaxlib.xla_client import generate_pjrt_gpu_plugin_options as options
from pipeline.record import prepare
def check(*_):  # The first thing to start JAX, which would abort on a flag that it does not know.
    jax.numpy.ones(1)
    shared = jax.config.jax_persistent_cache_enable_xla_caches
    platforms = jax.config.jax_platforms, os.environ.get("JAX_PLATFORMS")
    sys.exit(f"{options()['preallocate']} {os.environ['XLA_FLAGS']} {shared} {platforms}")
prepare.check = check
pipeline.run("ou")
"""
    found = python(code, XLA_FLAGS="--xla_gpu_autotune_level=2").stderr.split()
    wanted = "False --xla_gpu_autotune_level=2 --xla_gpu_exclude_nondeterministic_ops=true"
    assert found == f"{wanted} none ('cpu', None)".split()


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_cuda_module_does_not_shadow_the_libraries_from_pip():
    def library(path, source, *options):
        Path(path).parent.mkdir(parents=True)
        options = "-shared", "-fPIC", f"-Wl,-soname,{Path(path).name}", "-o", path, *options
        subprocess.run(["cc", "-xc", "-", "-xnone", *options], input=source, text=True, check=True)

    linker, sparse = "nvidia/nvjitlink/lib/libnvJitLink.so.12", "nvidia/x/lib/libcusparse.so.12"
    library("module/libnvJitLink.so.12", "int version() { return 1; }")
    library(linker, "int version() { return 9; }")
    beside = "-Wl,--enable-new-dtags,-rpath,$ORIGIN/../../nvjitlink/lib"
    library(sparse, "int version(); int found() { return version(); }", linker, beside)
    code = "import ctypes; from pipeline.engine import devices; {}; "
    code += f"print(ctypes.CDLL('{sparse}').found(), *devices.shadowing())"
    module = {"LD_LIBRARY_PATH": str(Path("module").absolute())}
    shadowed = python(code.format("pass"), **module).stdout.split()
    assert shadowed == ["1", str(Path("module/libnvJitLink.so.12").absolute())]
    assert python(code.format("devices.set_up()"), **module).stdout == "9\n"


def test_a_gpu_that_jax_cannot_use_is_not_counted(monkeypatch, capsys):
    monkeypatch.setattr(devices, "has_nvidia_gpu", lambda: True)
    monkeypatch.setattr(devices, "_homes", lambda _: [])
    monkeypatch.delitem(os.environ, "JAX_PLATFORMS", raising=False)
    assert embedded._gpus(Resources()) == 0
    assert "install the `cuda` extra" in capsys.readouterr().err
    with pytest.raises(RunError, match="`cuda` extra"):
        embedded._gpus(Resources(gpus=1))


@pytest.mark.parametrize(
    ("job", "keys", "cpus", "layout"),
    [
        (FIT, {}, 32, (32, 1, False)),
        (FIT, {"resources.gpus": 1}, 32, (1, 1, True)),
        (FIT, {}, 1, (1, 1, True)),
        (support.SMALL, {}, 32, (1, 1, True)),
    ],
)
def test_a_fit_keeps_its_cores_beside_a_gpu(job, keys, cpus, layout):
    nodes = {"a": {"CPU": cpus, "GPU": 1}}
    assert cluster.divide(cluster.wanted(read_job(job, keys), nodes), nodes)[:3] == layout


def test_submit_says_that_a_fit_leaves_the_profiles_gpus_idle(capsys):
    path = shutil.copytree(FIT.parent, Path("run").absolute())
    RunFolder(path).update(state="stopped")
    queues.submit(path, slurm=Profile(gpus=1), dry_run=True)
    assert "GPUs will be idle" in capsys.readouterr().err


def test_gpus_can_be_turned_off_or_limited():
    nodes = {"a": {"CPU": 8, "GPU": 4}}
    assert cluster.divide(Resources(gpus=0), nodes)[:3] == (8, 1, False)
    assert cluster.divide(Resources(gpus=2), nodes)[:3] == (2, 2, True)
    with pytest.raises(InputError, match="the cluster has 4"):
        cluster.divide(Resources(gpus=5), nodes)
