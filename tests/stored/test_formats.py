"""What earlier releases stored must open whole. The folders here are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import run_here

import pipeline
from pipeline.record import prepare
from pipeline.record.folder import RunFolder
from pipeline.record.store import Store
from pipeline.report.status import describe

HERE = Path(__file__).parent
# What release 0.1 gave from each folder. For `half`, that was after it had gone on to the end.
RELEASED = json.loads((HERE / "format1.json").read_text())


def copied(name):
    return Path(shutil.copytree(HERE / name, "run"))


@pytest.fixture
def run():
    return copied("format1")


def assert_as_released(name, path):
    bridge, wanted = pipeline.load(path), RELEASED[name]
    score = bridge.score(0.3, np.linspace(-0.5, 0.5, bridge.dim))
    np.testing.assert_allclose(score, wanted["score"], rtol=1e-3)
    draw = bridge.sample(0, n=2)
    np.testing.assert_allclose(draw.paths[0, 2], wanted["middle"], atol=1e-4)
    if "landmarks" in wanted:
        np.testing.assert_allclose(bridge.landmarks(draw)[0, 2], wanted["landmarks"], atol=1e-3)


@pytest.mark.parametrize("name", ["shapes", "db_forward", "guided"])
def test_shapes_and_rivals_give_the_same_score_and_bridges_and_are_the_same_job(name):
    run = copied(f"format1-{name}")
    metrics = RunFolder(run).metrics()
    assert_as_released(name, run)
    assert prepare.prepare(run).metrics() == metrics != {}


def test_a_half_finished_run_ends_where_its_release_would_have(undrawn):
    run = copied("format1-half")
    assert describe(RunFolder(run))["state"] == "stopped"
    folder = run_here(run, run)
    assert [event["step"] for event in folder.history("train")] == list(range(10, 90, 10))
    assert len(folder.history("shard")) == 2
    assert_as_released("half", run)
    assert set(RELEASED["half"]["measures"]) <= folder.metrics().keys()


def test_format_1_gives_the_same_score_and_paths_and_can_be_taken_further(run):
    score = pipeline.load(run).score(0.3, [0.2, -0.1])
    np.testing.assert_allclose(score, [1.6706697940826416, -2.27590012550354], rtol=1e-4)
    store = Store(str(run / "store.zarr"))
    assert store.is_sound(0)
    assert store.plan().tilt is not None
    np.testing.assert_allclose(store.read(1).paths[6, 1], [0.7345858812332153, -0.315962553024292])
    assert prepare.prepare(run, ["train.steps=30"]).saved_step() == 20


@pytest.mark.parametrize(
    "file", ["run.json", "store.zarr/zarr.json", "checkpoints/20/index/metadata"]
)
def test_a_later_format_is_refused(run, file):
    content = json.loads((run / file).read_text())
    content.get("attributes", content)["format"] = 99
    (run / file).write_text(json.dumps(content))
    with pytest.raises(pipeline.InputError, match="Upgrade"):
        pipeline.load(run), Store(str(run / "store.zarr"))


def test_format_2_gives_the_result_of_its_rounds_and_can_take_more():
    run, wanted = copied("format2"), json.loads((HERE / "format2.json").read_text())
    bridge = pipeline.load(run)
    np.testing.assert_allclose(bridge.score(0.3, [[-0.8], [0.4]]), wanted["score"], rtol=1e-3)
    np.testing.assert_allclose(bridge.sample(0, n=2).paths[0, 9], wanted["middle"], atol=1e-3)
    assert prepare.prepare(run, ["rounds.count=30"]).is_amid_rounds()


def test_a_run_of_format_1_gets_rounds_only_if_it_asks(run):
    assert prepare.prepare(run, ["rounds.count=0"]).record()["format"] == 1
    assert prepare.prepare(run, ["rounds.count=5"]).record()["format"] == 2
