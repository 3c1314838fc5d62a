"""What earlier releases stored must open whole. The folders here are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pipeline
from pipeline.record import prepare
from pipeline.record.store import Store


@pytest.fixture
def run():
    return Path(shutil.copytree(Path(__file__).parent / "format1", "run"))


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
