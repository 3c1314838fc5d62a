from pathlib import Path

import numpy as np
import pytest
import xarray
from support import bridges_here, run_here

import pipeline
from pipeline.inputs.landmarks import write_tps
from pipeline.stages import advice
from pipeline.stages.learned import Learned
from sdes.smc.draws import Draw

QUICK = {
    "steps": 20,
    "data": {"paths": 256, "shard_paths": 64},
    "train": {"steps": 20, "batch": 16},
    "rounds": {"count": 0},
    "tracking": {"uri": "none"},
}


def outline(stretch, turn, size, shift):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    points = size * np.exp(1j * turn) * (stretch * np.cos(angles) + 1j * np.sin(angles)) + shift
    return np.stack([points.real, points.imag], axis=1)


@pytest.mark.study
def test_the_operator_trains_on_few_points_and_samples_on_more_in_the_users_coordinates():
    shapes = np.stack([outline(1.2, 0, 100, 500), outline(1.5, 1, 300, 900j)])
    write_tps(Path("leaves.tps"), shapes, ["young", "old"])
    job = QUICK | {
        "sde": {"name": "kunita", "displacements": True},
        "start": {"file": "leaves.tps", "specimen": "young"},
        "end": {"file": "leaves.tps", "specimen": 1},
        "shapes": {"align": True, "points": 10, "closed": True},
        "network": {"kind": "operator", "width": 4, "depth": 2, "guide": False},
        "evaluate": {"samples": 64, "points": 16},
    }
    metrics = run_here(job, "run").metrics()
    assert min(metrics["ess"], metrics["ess_guide"], metrics["ess_at_16"]) > 0.2
    pictures = {file.name for file in Path("run/plots").iterdir()}
    assert {"trajectory.png", "strip.png", "spread.png", "animation.gif"} <= pictures

    assert bridges_here("sample", "run", "-n", 2, "--points", 16, "--out", "a.tps").returncode == 0
    coords = pipeline.read_landmarks("a.tps").coords.reshape(2, 21, 16, 2)
    np.testing.assert_allclose(coords[:, [0, -1], 0], [shapes[:, 0]] * 2, atol=1e-6)
    np.testing.assert_allclose(coords[:, 10].mean(axis=(0, 1)), [250, 450], atol=20)


def test_unordered_landmarks_in_three_dimensions():
    random = np.random.default_rng(0)
    start = random.normal(size=(5, 3))
    shapes = np.stack([start, start + 0.1 * random.normal(size=(5, 3))])
    np.save("skulls.npy", shapes)
    job = QUICK | {
        "sde": {"name": "kunita", "width": 0.5},
        "start": {"file": "skulls.npy", "specimen": 0},
        "end": {"file": "skulls.npy", "specimen": 1},
        "evaluate": {"samples": 256},
    }
    folder = run_here(job, "run")
    assert folder.metrics()["ess"] > 0.7
    uneven = Draw(np.arange(2.0), np.zeros((64, 2, 15)), np.arange(64.0))
    assert "set shapes.noise" in "".join(advice.on_draw(Learned(folder.plan(), folder), uneven))
    assert bridges_here("sample", "run", "-n", 3).returncode == 0
    paths = xarray.open_zarr("run/samples/1.zarr", consolidated=False).paths
    assert paths.dims == ("path", "time", "landmark", "coordinate")
    np.testing.assert_array_equal(paths[0, [0, -1]], shapes)


def test_an_end_with_noise_is_bridged_by_the_twist_on_any_number_of_points():
    shapes = np.stack([outline(1.2, 0, 100, 500), outline(1.8, 1, 300, 900j)])
    write_tps(Path("leaves.tps"), shapes, ["young", "old"])
    specimens = {"start": {"file": "leaves.tps"}, "end": {"file": "leaves.tps", "specimen": 1}}
    bridge = pipeline.learn(
        {"name": "kunita", "width": 0.4, "displacements": True},
        out="run",
        **specimens,
        steps=8,
        shapes={"align": True, "noise": 0.02, "points": 8, "closed": True},
        rounds={"count": 0},
    )
    assert bridge.metrics["ess"] > 0.8
    finer = pipeline.load("run", points=20)
    draw = finer.sample(0, n=64)
    assert draw.ess > 0.7
    misses = finer.landmarks(draw)[:, -1, 0] - shapes[1, 0]
    assert 0.2 < misses.std() / (0.02 * np.sqrt(shapes[1].var(axis=0).sum())) < 1.2


@pytest.mark.study
def test_rounds_even_the_weights_of_landmarks_that_pass_each_other():
    np.save("pinch.npy", [[[0, 0], [0.4, 0], [0.2, 0.3]], [[-0.4, 0], [0.8, 0], [0.2, -0.3]]])
    metrics = pipeline.learn(
        {"name": "kunita", "width": 0.2, "amplitude": 0.4},
        start={"file": "pinch.npy"},
        end={"file": "pinch.npy", "specimen": 1},
        steps=16,
        shapes={"noise": 0.02},
        rounds={"count": 6, "paths": 128, "shard_paths": 128, "steps": 32}
        | {"width": 16, "depth": 1, "learning_rate": 0.02},
        evaluate={"samples": 4096},
    ).metrics
    assert metrics["rounds"] == 6
    assert metrics["log_weight_iqr"] < 0.8 * metrics["log_weight_iqr_start"]
    assert metrics["ess"] > metrics["ess_start"]
