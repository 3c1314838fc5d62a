from functools import partial

import jax
import numpy as np
import pytest
from maths import problem
from scipy.signal import lfilter

from sdes.models.benes import benes
from sdes.models.seasonal import seasonal
from sdes.reference import exact
from sdes.rivals import pcn
from sdes.rivals.guided import INDEPENDENT, RHOS, Guided
from sdes.smc.draws import Draw

KEY = jax.random.key(0)


def test_the_guide_of_a_linear_sde_is_its_score():
    task, x = problem(seasonal(2, 1.0, 0.6, 1.0), 1, 0.5), np.array([0.3, -1.0])
    method = Guided(task, 10, "line", 0.5)
    frame, true = method.tune(KEY), exact.seasonal(1.0, 2, 1.0, 0.6, 1.0)
    for t in (0.0, 0.5, 0.9):
        found = jax.jit(method.score)({}, frame, t, x, task.point)
        np.testing.assert_allclose(found, true(t, x, task.point), rtol=0.01)


def test_chains_turn_biased_proposals_into_the_brownian_bridge_of_benes():
    task = problem(benes(1, False), -2, 2, horizon=2.0, steps=40)
    method = Guided(task, 60, "end")
    frame = method.tune(KEY)
    assert frame.rho > 0
    proposed = jax.jit(method.propose)(frame, KEY, *task.ends(1500)).paths[:, 20]
    middle = jax.jit(partial(method.sample, {}))(frame, KEY, *task.ends(1500)).paths[:, 20]
    assert abs(proposed.mean()) > 0.25
    assert (middle.mean(), middle.var()) == pytest.approx((0, 0.5), abs=0.07)


def test_independent_proposals_are_chosen_where_no_other_chain_could_match_them():
    def unweighted(normals):
        return Draw(np.arange(4), normals.swapaxes(0, 1), np.zeros(64))

    normals = jax.random.normal(KEY, (4, 64, 1))
    trace = jax.device_get(pcn.run(unweighted, KEY, normals, RHOS[1], 400)[1])
    assert trace.accepted.all()
    assert 1.5 * pcn.effective_share(trace.watched) == pytest.approx(INDEPENDENT, rel=0.1)
    linear = problem(seasonal(1, 1.0, 0.6, 1.0), 1, 0.5, steps=20)
    assert Guided(linear, 30, "line").tune(KEY).rho == 0


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_the_effective_share_of_an_autoregression(memory):
    noise = np.random.default_rng(0).normal(size=(2200, 40, 1))
    values = lfilter([1], [1, -memory], noise, axis=0)[200:]
    assert pcn.effective_share(values) == pytest.approx((1 - memory) / (1 + memory), rel=0.1)


def test_chains_that_never_move_count_once_each():
    stuck = np.tile(np.random.default_rng(0).normal(size=(1, 40, 1)), (100, 1, 1))
    assert pcn.effective_share(stuck) == pytest.approx(1 / 100)
