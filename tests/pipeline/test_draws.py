"""Draws in blocks. tests/cluster makes them on several actors."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import run_here

from pipeline.cli import results
from pipeline.engine.local import Local
from pipeline.plan import method
from pipeline.record.folder import RunFolder
from pipeline.stages import draws
from pipeline.stages.evaluate import measures


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(draws, "MAX_BLOCK", 128)
    monkeypatch.setattr(results, "become_driver", lambda *_: None)


def test_blocks_give_one_draw_however_they_are_shared_out_and_written(reference, monkeypatch):
    results.sample(reference.path, n=1500, out=Path("all.zarr"))
    found = xarray.open_zarr("all.zarr", consolidated=False)
    paths, weights = found.paths.values, np.exp(found.log_weights.values)
    assert paths.shape == (1500, 21, 3) and len(np.unique(paths[:, 10, 0])) > 1490
    assert set(found.data_vars) == {"paths", "log_weights"} and np.all(paths[:, -1] == 1)
    wanted = RunFolder(reference.path).metrics()["log_density"]
    assert np.log(weights.mean()) == pytest.approx(wanted, abs=0.08)

    monkeypatch.setattr(Local, "width", lambda *_: 5)
    results.sample(reference.path, n=1500, out=Path("chosen.csv"), correct="resample")
    rows = list(csv.DictReader(Path("chosen.csv").read_text().splitlines()))[10::21]
    assert [int(row["path"]) for row in rows] == list(range(1500))
    chosen = np.array([[row[f"x{i}"] for i in (1, 2, 3)] for row in rows], "float32")
    copies = (chosen[:, None] == paths[:, 10]).all(axis=2).sum(axis=0)
    assert copies.sum() == 1500 and np.all(np.abs(copies - weights / weights.mean()) < 1.001)
    assert {path.name for path in Path().iterdir()} == {"all.zarr", "chosen.csv"}


def test_evaluation_keeps_only_the_weights_of_more_bridges_than_it_holds(
    reference, undrawn, monkeypatch
):
    for module in (method, measures):
        monkeypatch.setattr(module, "HELD", 128)
    shutil.copytree(reference.path, "run")
    metrics = run_here("run", "run", {"evaluate.samples": 2000}, "evaluate").metrics()
    weights = np.exp(xarray.open_zarr("run/weights/steps20.zarr", consolidated=False).log_weights)
    assert weights.size == 2000
    assert metrics["log_density"] == pytest.approx(float(np.log(weights.mean())), abs=1e-4)
    assert metrics["log_density_se"] < RunFolder(reference.path).metrics()["log_density_se"] / 2
