"""One whole run from the command line, and what can be done with it afterwards."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from support import bridges, bridges_here

import pipeline
from pipeline.record.folder import RunFolder
from pipeline.report.track.client import connect
from pipeline.report.track.mirror import Mirror


def snapshot(path):
    return {file: file.read_bytes() for file in path.rglob("[!.]*") if file.is_file()}


def test_the_run_ends_with_its_errors_and_where_to_look(reference):
    for words in ("bridge_mse", "untrained start", "zero score", "Plots:", "bridges ui"):
        assert words in reference.output
    metrics = json.loads((reference.path / "metrics.json").read_text())
    assert metrics["bridge_mse"] < metrics["bridge_mse_start"] < metrics["bridge_mse_zero"] / 10
    assert metrics["ess"] > 0.8
    assert {p.stem for p in reference.path.glob("plots/*")} == {"paths", "score", "error", "cloud"}
    assert "120 of 120" in bridges_here("status", reference.path).stdout


def test_a_local_run_connects_to_loopback_only(reference):
    if reference.trace is None:
        pytest.skip("strace is not available")
    hosts = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"(.*?)"', reference.trace.read_text()))
    assert hosts
    assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_xarray_opens_the_store(reference):
    store = xarray.open_zarr(reference.path / "store.zarr", consolidated=False)
    assert dict(store.paths.sizes) == {"path": 2560, "time": 21, "coordinate": 3}
    assert np.all(store.paths.sel(time=1.0) == 1)
    assert store.log_weights.sel(time=0.0).std() > 0.1
    assert (store.attrs["format"], len(store.attrs["fingerprint"])) == (1, 32)


def test_mlflow_has_the_whole_run(reference):
    client = connect(f"sqlite:///{reference.path.parent}/mlflow.db")
    (found,) = client.search_runs([client.get_experiment_by_name("bridges").experiment_id])
    run, metrics = client.get_run(found.info.run_id), RunFolder(reference.path).metrics()
    assert (run.info.status, run.info.run_name) == ("FINISHED", "small")
    assert {key: run.data.metrics[key] for key in metrics} == metrics
    assert {"sde.dim": "3", "data.seed": "1", "train.seed": "1"}.items() <= run.data.params.items()
    assert {"version.jax", "version.code", "evaluate.seed"} <= run.data.tags.keys()
    assert "store.zarr" in run.inputs.dataset_inputs[0].dataset.source
    for key, points in {"loss": 12, "paths_per_second": 10, "cloud_ess": 21}.items():
        assert len(client.get_metric_history(run.info.run_id, key)) == points
    assert len(client.list_artifacts(run.info.run_id, "plots")) == 4
    table = client.load_table(run.info.experiment_id, "errors.json", [run.info.run_id])
    assert table.set_index("score").bridge_mse["learned"] == pytest.approx(
        metrics["bridge_mse"], rel=1e-5
    )


def test_a_moved_folder_loads_without_ray_or_mlflow_and_rebuilds_its_view(reference, tmp_path):
    shutil.copytree(reference.path, "moved", ignore=shutil.ignore_patterns("store.zarr"))
    code = (
        "import sys, pipeline; print(pipeline.load('moved').score(0.5, [1, 1, 1]).tolist());"
        "assert not {'ray', 'mlflow'} & sys.modules.keys()"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    np.testing.assert_allclose(json.loads(output), -np.tanh(1), atol=0.1)
    mirror = Mirror(f"sqlite:///{tmp_path}/new.db")
    run = mirror.sync(tmp_path / "moved")
    assert mirror.sync(tmp_path / "moved") == run
    assert len(mirror.client.get_metric_history(run, "loss")) == 12


def test_bridges_from_any_start_on_any_grid_end_on_the_end(reference):
    bridge, times = pipeline.load(reference.path), np.array([0.2, 0.5, 0.9, 0.99, 1.0])
    draw = bridge.sample(jax.random.key(0), [0.0, 1.0, 2.0], 2000, times=times)
    assert draw.paths.shape == (2000, 5, 3)
    assert np.all(draw.paths[:, -1] == 1)
    np.testing.assert_allclose(draw.paths[:, 1].mean(axis=0), [0.375, 1, 1.625], atol=0.05)
    assert bridge.score(0.5, np.ones((4, 2, 3))).shape == (4, 2, 3)
    with pytest.warns(UserWarning) as caught:
        bridge.sample(0, 30.0, 2000, times=times)
    assert "do not cover this start" in str(caught[0].message)
    for keys in ({"start": [1, 2]}, {"start": np.nan}, {"times": [0, 0.5]}, {"n": 0}, {"end": 1}):
        with pytest.raises(pipeline.InputError, match=next(iter(keys))):
            bridge.sample(0, **keys)


def test_sample_writes_a_new_file_and_never_overwrites(reference):
    command = (
        "sample",
        reference.path,
        "-n",
        5,
        "--steps",
        4,
        "--correct",
        "chain",
        "--out",
        "a.csv",
    )
    assert "acceptance" in bridges_here(*command).stdout
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert (len(rows), rows[-1]["t"], rows[-1]["x3"]) == (25, "1.0", "1.0")
    assert bridges_here(*command).returncode == 2


@pytest.mark.parametrize(
    ("command", "override", "message"),
    [
        (bridges_here, "horizn=2", "Did you mean 'horizon'"),
        (bridges, "horizon=2", "holds a different job: horizon (was 1.0, now 2.0)"),
        (bridges_here, "data.paths=512", "data.paths (was 2560, now 512)"),
        (bridges_here, "data.paths=1e12", "GB free"),
    ],
)
def test_a_refused_job_exits_2_and_changes_nothing(reference, command, override, message):
    before = snapshot(reference.path)
    result = command("run", reference.job, override, "--out", reference.path)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert message in result.stderr
    assert snapshot(reference.path) == before


@pytest.mark.parametrize("out", ["notes.txt/run", ".", "/proc/run"])
def test_a_folder_that_cannot_or_must_not_be_written_is_refused(out):
    Path("notes.txt").write_text("mine")
    result = bridges_here("run", "ou", "data.paths=2048", "--out", out)
    assert result.returncode == 2, result.stderr
    assert [path.name for path in Path().iterdir()] == ["notes.txt"]


def test_help_imports_nothing_heavy():
    code = "import sys, pipeline.cli; assert not {'jax', 'ray', 'mlflow'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert "The main job" in bridges("jobs").stdout
