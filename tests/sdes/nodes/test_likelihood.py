"""The filter and the sampler against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

from sdes import SDE
from sdes.models.double_well import double_well
from sdes.nodes import infer
from sdes.nodes.effort import Budget, Syllabus
from sdes.nodes.estimate import smooth
from sdes.nodes.graph import join
from sdes.nodes.likelihood import Likelihood
from sdes.nodes.model import Model
from sdes.nodes.search import Box
from sdes.nodes.seen import Gaussian

pytestmark = pytest.mark.usefixtures("float64")
SLOPE, NOISE = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.array([[0.0], [0.8]])
START, NONE = np.array([1.0, 0.0]), np.zeros(0)


def joint(parents, times):
    """The mean and covariance of the damped oscillator at all nodes, by Van Loan's method."""
    n = len(parents)
    mean, root = np.tile(START, (n, 1)), np.zeros((n, 2, n, 2))
    for i in range(1, n):
        block = np.block([[-SLOPE, NOISE @ NOISE.T], [0 * SLOPE, SLOPE.T]])
        both = expm(block * (times[i] - times[parents[i]]))
        flow = both[2:, 2:].T
        mean[i], root[i] = flow @ mean[parents[i]], np.tensordot(flow, root[parents[i]], 1)
        root[i, :, i] = np.linalg.cholesky(flow @ both[:2, 2:])
    root = root.reshape(2 * n, -1)
    return mean.ravel(), root @ root.T


def tasks_for(model, nodes):
    return infer.Tasks(Likelihood(lambda _: model, nodes), Box(NONE, NONE, NONE), seed=1)


def test_a_partly_seen_oscillator_with_degenerate_noise_agrees_with_the_normal_law():
    """One column sees the position exactly, and the other with noise. Most cells are empty."""
    rng, parents = np.random.default_rng(0), np.r_[0, :7]
    times = np.cumsum([0, 0.3, 0.9, 0.2, 0.5, 1.6, 0.4, 0.7])
    mean, covariance = joint(parents, times)
    rows, columns = np.array([2, 3, 4, 4, 6, 7]), np.array([0, 1, 0, 1, 1, 0])
    errors = np.diag(0.1**2 * columns)
    law = stats.multivariate_normal(mean[2 * rows], covariance[np.ix_(2 * rows, 2 * rows)] + errors)
    y, values = law.rvs(random_state=rng), np.full((8, 2, 1), np.nan)
    values[rows, columns, 0] = y

    sde = SDE(2, lambda t, x: SLOPE @ x, lambda t, x: NOISE)
    seen = Gaussian(np.array([0, 0]), np.array([0, 0.1]), (True, False))
    nodes = join(parents, times, values)
    model = Model(sde, jnp.asarray(START)[:, None], seen)
    budget = Budget.of(model, nodes, 32, 256, 16)
    found = infer.measure(tasks_for(model, nodes).run, budget, budget.first, NONE)
    assert abs(found.estimate.value - law.logpdf(y)) < 2 * found.estimate.error < 0.1

    path = jax.tree.map(lambda a: a[nodes.rows], smooth(found.groups))
    wanted = mean + covariance[:, 2 * rows] @ np.linalg.solve(law.cov, y - law.mean)
    assert np.all(abs(path.mean[:, -1].ravel() - wanted) < 4 * path.error[:, -1].ravel() + 1e-6)
    assert path.error.max() < 0.05


def test_tables_and_rounds_even_the_weights_of_crossings_and_leave_the_likelihood_right():
    """The second interval is one on which undamped linearisation runs away."""
    ys, grid, dt = np.array([-1, -0.22, 1.06, -0.9]), np.linspace(-2.5, 2.5, 251), 2 / 64
    step = stats.norm.pdf(grid[None], (grid + 4 * grid * (1 - grid**2) * dt)[:, None], dt**0.5)
    places = np.rint((ys + 2.5) / 0.02).astype(int)
    exact = np.log(np.linalg.matrix_power(step * 0.02, 64)[places[:-1], places[1:]] / 0.02)

    model = Model(double_well(stiffness=4), -jnp.ones((1, 1)), Gaussian(np.array([0]), 0.0, True))
    nodes = join([0, 0, 1, 2], 2.0 * np.arange(4), np.r_[np.nan, ys[1:]][:, None, None])
    tasks, budget = tasks_for(model, nodes), Budget.of(model, nodes, 64, 256, 16)
    taught = replace(budget, course=Syllabus(60, paths=256, always=True))
    cases = [
        tasks.groups(budget.first, NONE, 0, 16, 2),
        infer.measure(tasks.run, taught, budget.first, NONE).groups,
        tasks.groups(budget.first._replace(tabled=True), NONE, 0, 16, 2),
    ]
    plain, learned, tabled = (np.mean([g.ess for g in groups], axis=0) for groups in cases)
    assert -np.log(learned).sum() < -np.log(plain).sum() / 2
    assert tabled.min() > 0.8
    for groups, error in zip(cases[1:], (0.15, 0.03), strict=True):
        finest = np.log(np.mean(np.exp([group.sums[0] for group in groups]), axis=0))
        assert finest.sum() == pytest.approx(exact.sum(), abs=error)
