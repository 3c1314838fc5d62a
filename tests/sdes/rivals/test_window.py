import jax
import numpy as np
import pytest
from maths import problem
from scipy.stats import norm

from sdes.models.brownian import brownian
from sdes.rivals.window import Window


def test_a_tuned_window_keeps_its_share_and_they_are_brownian_bridges():
    task, key = problem(brownian(1, 1.0), 0, 1, steps=10), jax.random.key(0)
    method = Window(task, 2000, 100_000)
    frame = method.tune(key)
    draw, share = jax.jit(method.search, static_argnums=2)(frame, key, 2000, task.times)
    half, paths = float(frame.half[0]), np.asarray(draw.paths)[..., 0]
    assert share == pytest.approx(norm.cdf(1 + half) - norm.cdf(1 - half), rel=0.07)
    assert share == pytest.approx(0.02, rel=0.2)
    assert not draw.lost and len(np.unique(paths[:, 5])) > 1990
    assert np.abs(paths[:, -1] - 1).max() <= half
    assert (paths[:, 5].mean(), paths[:, 5].var()) == pytest.approx((0.5, 0.25), abs=0.03)
