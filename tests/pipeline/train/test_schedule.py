import numpy as np
import pytest
from support import SMALL

from pipeline.plan.read import read_job
from pipeline.plan.resolve import resolve
from pipeline.stages.train.schedule import Schedule


def schedule(*overrides):
    return Schedule(resolve(read_job(SMALL, overrides)).method)


def test_shards_come_in_order_and_held_out_ones_never():
    plan = schedule("data.paths=4608")
    used = [plan.shard(step) for step in range(0, 300, 10)]
    assert used == 2 * [index for index in range(18) if index not in (0, 8, 16)]
    assert list(plan.held_out) == [0, 8, 16]


def test_points_depend_on_the_seed_and_the_dispatch_alone():
    plan, other = schedule("train.batch=1000"), schedule("train.batch=1000", "train.seed=2")
    path, time = plan.points(20)
    np.testing.assert_array_equal((path, time), plan.points(27))
    assert np.any(time != plan.points(30)[1])
    assert np.any(time != other.points(20)[1])
    assert np.all(np.diff(path) >= 0)
    assert np.bincount(path.ravel()) == pytest.approx(np.full(256, 10000 / 256), rel=0.25)
    assert set(time.ravel()) == set(range(20))


def test_the_paper_method_sees_every_point_of_a_shard_once():
    plan = schedule("method=paper", "train={batch: 32}")
    path, time = plan.points(0)
    assert sorted((path * 20 + time).ravel()) == list(range(256 * 20))
    assert all(len(set(batch)) == 32 for batch in path)
