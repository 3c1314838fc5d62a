"""The stages, in this process unless Ray is what is tested."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from support import ONE_CORE, SMALL, parameters, run_here

import pipeline
from pipeline.engine.remote import Ray
from pipeline.record.folder import RunFolder
from pipeline.record.store import Store
from pipeline.report.track.client import connect
from pipeline.run import run_on
from pipeline.studies import grid, sweep


def train(job, out, **overrides):
    keys = {key.replace("__", "."): value for key, value in overrides.items()}
    return run_here(job, out, keys, "train")


def own(drift, diffusion, dim=1, extra=""):
    Path("model.py").write_text(
        "import jax.numpy as jnp\nimport sdes\n\ndef build(unit=1.0):\n"
        f"    return sdes.SDE({dim}, lambda t, x: {drift}, lambda t, x: {diffusion}, {extra})\n"
    )
    return SMALL | {"sde": {"factory": "model.py:build"}, "tracking": {"uri": "none"}}


def test_damaged_shards_are_made_again_and_four_devices_train_as_one(reference):
    original = reference.path / "store.zarr"
    shutil.copytree(original, "shared.zarr")
    Path("shared.zarr/paths/c/1/0/0").unlink()
    Path("shared.zarr/log_weights/c/2/0").write_bytes(b"")
    Path("shared.zarr/complete/c/3").unlink()
    flipped = bytearray(Path("shared.zarr/paths/c/4/0/0").read_bytes())
    flipped[1000] ^= 1
    Path("shared.zarr/paths/c/4/0/0").write_bytes(flipped)
    assert [i for i in range(10) if not Store("shared.zarr").is_sound(i)] == [1, 2, 3, 4]

    keys = {"data.store": "shared.zarr", "tracking.uri": "none"}
    keys |= {"resources.devices": 4, "resources.cpus": 1}
    with Ray() as engine:
        folder = run_on(engine, SMALL, keys, "run", "train")
    assert sorted(event["index"] for event in folder.history("shard")) == [1, 2, 3, 4]
    assert folder.history("trainer")[0]["devices"] == 4
    mended, first = (xarray.open_zarr(s, consolidated=False) for s in ("shared.zarr", original))
    xarray.testing.assert_identical(mended, first)
    np.testing.assert_allclose(parameters("run"), parameters(reference.path), atol=1e-4)
    with pytest.raises(pipeline.InputError, match=r"paths of a different job: sde\.dim"):
        train(SMALL, "other", data__store="shared.zarr", sde__dim=2)


def test_a_run_can_be_asked_for_more(reference):
    shutil.copytree(reference.path, "run")
    folder = train("run", "run", data__paths=3000, train__steps=145)
    assert sorted(event["index"] for event in folder.history("shard")) == list(range(12))
    assert [event["step"] for event in folder.history("train")][-4:] == [120, 130, 140, 145]
    assert not folder.metrics()


def test_a_loss_that_is_not_finite_stops_the_run_and_keeps_the_checkpoint(reference):
    store = reference.path / "store.zarr"
    with pytest.raises(pipeline.RunError, match="loss is not finite"):
        train(SMALL, "run", data__store=store, train__learning_rate=1e30)
    folder = RunFolder("run")
    assert folder.record()["state"] == "failed"
    assert np.all(np.isfinite(parameters("run")))


def test_paths_that_all_leave_stop_the_run_with_the_time_and_the_cause():
    job = own("5 + 0 * x", "0.01", extra="domain=lambda x: x > 0")
    with pytest.raises(pipeline.RunError, match=r"By t = 0\.7\d*, .* left the model's domain"):
        train(job, "run", data__tilt="none")


def test_a_sweep_is_a_parent_run_with_a_table_over_seeds(reference, undrawn, tmp_path):
    overrides = ["train.seed=1,2", ONE_CORE, f"data.store={reference.path}/store.zarr"]
    path = grid.prepare_job(reference.job, overrides, "runs/sweep")
    table = sweep.run(path)
    first, second = (child.history("trainer")[0]["pid"] for child in grid.children(path))
    assert first == second
    errors = [child.metrics()["bridge_mse"] for child in grid.children(path)]
    (row,) = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
    wanted = 2, np.mean(errors), np.std(errors, ddof=1)
    assert (row["runs"], row["bridge_mse"], row["bridge_mse_sd"]) == pytest.approx(wanted)
    client = connect(f"sqlite:///{tmp_path}/runs/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("bridges").experiment_id])
    (parent,) = (run.info for run in runs if "mlflow.parentRunId" not in run.data.tags)
    assert [run.data.tags.get("mlflow.parentRunId") for run in runs].count(parent.run_id) == 2
    assert parent.status == "FINISHED"
    assert "errors.json" in [file.path for file in client.list_artifacts(parent.run_id)]


def test_the_paper_method_learns_ou_in_one_dimension(undrawn):
    keys = {"sde.dim": 1, "steps": 20, "method": "paper", "data.paths": 20000}
    metrics = run_here("ou", "run", keys).metrics()
    assert metrics["bridge_mse"] < metrics["bridge_mse_zero"] / 10


@pytest.mark.study
def test_the_result_does_not_depend_on_the_units(undrawn):
    """A model that no default was chosen on: a periodic drift, and state-dependent noise."""
    job = own(
        "unit * (2 * jnp.sin(2 * x / unit) - x / unit)", "unit * (1 + jnp.tanh(x / unit) / 3)"
    )
    job |= {"steps": 50, "data": {"paths": 32768}, "network": {"width": 32}}
    job |= {"train": {"steps": 1000, "batch": 512}, "evaluate": {"samples": 1000, "refine": 1}}
    zeros = []
    for unit in (1000, 0.001):
        keys = {"sde.unit": unit, "start": -unit, "end.point": unit}
        metrics = run_here(job, f"unit{unit}", keys).metrics()
        assert metrics["path_kl"] < min(0.06, metrics["path_kl_start"] / 5)
        assert metrics["ess"] > 0.7
        zeros.append(metrics["path_kl_zero"])
    assert zeros[0] == pytest.approx(zeros[1], rel=0.05)  # The measure has no units either.


@pytest.mark.study
def test_stratonovich_matrix_noise_in_float64_over_a_range_of_ends():
    """Two geometric Brownian motions that share a noise: their logarithms are a Brownian bridge."""
    noise = "x[:, None] * jnp.array([[0.2, 0.1, 0.0], [0.0, 0.1, 0.2]])"
    job = own("0 * x", noise, 2, "calculus='stratonovich'")
    job |= {"dtype": "float64", "end": {"range": {"low": 0.8, "high": 1.3}}}
    folder = train(job, "run")
    assert folder.checkpoints().read(120)["frame"]["mean"].dtype == np.float64
    Path("model.py").unlink()
    bridge = pipeline.load("run")
    with pytest.raises(ValueError, match="differ in their start or end"):
        bridge.sample(0, n=10).resample(jax.random.key(0))
    draw = bridge.sample(0, n=4000, end=[1.2, 0.9], times=100)
    cov, logs = np.array([[0.05, 0.01], [0.01, 0.05]]), np.log([1.2, 0.9])
    exact = -logs @ np.linalg.solve(cov, logs) / 2 - np.log(np.linalg.det(2 * np.pi * cov)) / 2
    assert draw.paths.dtype == np.float64
    assert np.all(draw.paths[:, -1] == [1.2, 0.9])
    assert draw.log_density[0] == pytest.approx(exact - logs.sum(), abs=0.04)


def test_degenerate_noise_is_learned_and_said_to_have_no_weights():
    job = own("jnp.array([x[1], 0.0])", "jnp.array([0.0, 1.0])", 2) | {"start": 0, "steps": 100}
    metrics = run_here(job | {"end": {"point": [0.5, 0.0]}}, "run").metrics()
    assert not {"ess", "log_density", "path_kl"} & metrics.keys()
    with pytest.warns(UserWarning, match="degenerate"):
        middle = pipeline.load("run").sample(0, n=1000).paths[:, 50].mean(axis=0)
    np.testing.assert_allclose(middle, [0.25, 0.75], atol=0.1)


@pytest.mark.study
def test_the_circle_is_reached_from_inside_and_outside():
    keys = {"data": {"paths": 8192, "shard_paths": 2048}, "train.steps": 50, "steps": 40}
    keys |= {"evaluate.samples": 256, "evaluate.refine": 1}
    assert run_here("circle", "run", keys).metrics()["path_kl"] < 0.1
    bridge = pipeline.load("run")
    inside, outside = (bridge.sample(0, start, 1000).paths[:, -2] for start in (0, [5, 0]))
    for points in (inside, outside):  # One step before they land on it.
        assert np.linalg.norm(points, axis=1).mean() == pytest.approx(3, abs=0.12)
    assert np.abs(inside.mean(axis=0)).max() < 0.25
    assert outside[:, 0].mean() > 2.7
