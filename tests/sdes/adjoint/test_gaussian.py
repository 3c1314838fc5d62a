import jax
import numpy as np
import pytest
from maths import adjoint_cloud, problem

from sdes import SDE
from sdes.adjoint import gaussian, hyvarinen
from sdes.adjoint.weighted import Weighted
from sdes.model.ends import Box, End, Normal, Samples
from sdes.models.brownian import brownian
from sdes.models.ou import ou
from sdes.reference import exact


def start_of(task, n=20000):
    """The untrained score."""
    method, clouds = Weighted(task, 4, 1, guide=False), [adjoint_cloud(task, n)[0]]
    frame = method.prepare(lambda: clouds, lambda: clouds, None)
    return jax.jit(lambda t, x, y: method.start(frame, t, x, y))


def test_the_fit_is_ous_score_for_every_end_on_and_off_the_grid():
    score = start_of(problem(ou(2), 0, End(Box(-np.ones(2), np.ones(2)))))
    y = np.array([0.8, -0.5])
    for t in (0.0, 0.513, 0.9995):
        x = y + np.array([1.0, 0.7]) * (1 - t) ** 0.5
        wanted = exact.ou(1.0, 2, 1.0, 0.0, 1.0)(t, x, y)
        np.testing.assert_allclose(score(t, x, y), wanted, rtol=0.06, atol=0.02)


def test_correlations_are_kept_only_where_they_stand_out():
    task = problem(ou(20), 1, 1)
    assert gaussian.fit(task, [adjoint_cloud(task, 500)[0]]).decorrelate is None
    sigma = np.array([[1e3, 0.0], [0.9e-3, 0.4e-3]])
    score = start_of(problem(SDE(2, lambda t, x: 0 * x, lambda t, x: sigma), 0, 0))
    x = np.array([1e3, -1e-3])
    np.testing.assert_allclose(score(0.5, x, x), -2 * np.linalg.solve(sigma @ sigma.T, x), 0.05)


@pytest.mark.parametrize(
    ("law", "wanted"),
    [
        (Samples(np.array([[-2.0], [2.0]])), (2 * np.tanh(2 * 0.1 / 0.5) - 0.1) / 0.5),
        (Normal(np.array([2.0]), np.array([0.5])), (2 - 0.1) / (0.5 + 0.25)),
    ],
)
def test_the_start_for_a_weighted_end_is_the_score_of_the_mixture(law, wanted):
    score = start_of(problem(brownian(), 0, End(law, weighted=True)))
    assert score(0.5, np.array([0.1]), np.zeros(1))[0] == pytest.approx(wanted, abs=0.1)


@pytest.mark.parametrize(("size", "share"), [(1.0, 1.0), (2.5, 0.4), (-1.0, 0.0)])
def test_the_objective_finds_the_right_share_of_a_correction(size, share):
    """The noise is not the cloud's own, which the objective must allow: only its norm changes."""
    task = problem(brownian(2), 0, 0, steps=4)
    norm = SDE(2, lambda t, x: x, lambda t, x: 1 + jax.numpy.outer(jax.numpy.tanh(x), np.arange(3)))

    def terms(t, x, y, signs):
        return hyvarinen.terms(norm, t, x, 0 * x, lambda x: -size * x / (1 - t), signs * 3)

    found = hyvarinen.best_share(
        task, jax.tree_util.Partial(terms), [adjoint_cloud(task, 40000)[0]], 4
    )
    np.testing.assert_allclose(found, share, atol=0.04)
