"""The filter and the sampler against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

from sdes import SDE
from sdes.nodes import infer
from sdes.nodes.effort import Budget
from sdes.nodes.estimate import smooth
from sdes.nodes.graph import join
from sdes.nodes.likelihood import Likelihood
from sdes.nodes.model import Model
from sdes.nodes.search import Box
from sdes.nodes.seen import Gaussian

pytestmark = pytest.mark.usefixtures("float64")
SLOPE, NOISE = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.array([[0.0], [0.8]])
START = np.array([1.0, 0.0])
FIRST = np.array([0])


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


def measured(build, nodes, x):
    x = np.array(x, float)
    tasks = infer.Tasks(Likelihood(build, nodes), Box(x - np.inf, x + np.inf, x), seed=1)
    budget = Budget.of(build(x), nodes)
    return infer.measure(tasks.run, budget, budget.first, x)


@pytest.mark.parametrize(
    ("parents", "sd"),
    [
        ([0, 0, 1, 2, 3, 4, 5, 6], 0.1),
        ([0, 0, 1, 2, 3, 4, 5, 6], 0.0),
        ([0, 0, 0, 1, 1, 1, 2, 2], 0.1),
    ],
    ids=["series", "exact series", "tree"],
)
def test_a_partly_seen_oscillator_with_degenerate_noise_agrees_with_the_normal_law(parents, sd):
    rng, times = np.random.default_rng(0), np.zeros(8)
    for i in range(1, 8):
        times[i] = times[parents[i]] + rng.uniform(0.2, 1.0)
    mean, covariance = joint(parents, times)
    seen = 2 * np.array([2, 3, 4, 6, 7])
    law = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)] + sd**2 * np.eye(5))
    y, values = law.rvs(random_state=rng), np.full((8, 1, 1), np.nan)
    values[seen // 2, 0, 0] = y

    def build(x):
        sde = SDE(2, lambda t, y: SLOPE @ y, lambda t, y: NOISE * x[0])
        return Model(sde, jnp.asarray(START)[:, None], Gaussian(FIRST, sd, sd == 0))

    nodes = join(parents, times, values)
    found = measured(build, nodes, [1.0])
    assert found.estimate.error < 0.05
    assert abs(found.estimate.value - law.logpdf(y)) < 3 * found.estimate.error

    path = jax.tree.map(lambda a: a[nodes.rows], smooth(found.groups))
    wanted = mean + covariance[:, seen] @ np.linalg.solve(law.cov, y - law.mean)
    assert np.all(abs(path.mean[:, -1].ravel() - wanted) < 4 * path.error[:, -1].ravel() + 1e-6)
    assert path.error.max() < 0.05


def test_a_fit_to_geometric_brownian_motion_finds_the_closed_form():
    rng = np.random.default_rng(1)
    times = np.r_[0, np.cumsum(rng.uniform(0.5, 1.0, 30))]
    dt = np.diff(times)
    moves = 0.05 * dt + 0.3 * np.sqrt(dt) * rng.normal(size=30)
    ys = np.exp(np.r_[0, np.cumsum(moves)])
    growth = moves.sum() / dt.sum()
    sigma = np.sqrt(np.mean((moves - growth * dt) ** 2 / dt))
    top = np.sum(stats.norm.logpdf(moves, growth * dt, sigma * np.sqrt(dt)) - np.log(ys[1:]))

    def build(x):
        sde = SDE(1, lambda t, y: x[0] * y, lambda t, y: x[1] * y, domain=lambda y: y > 0)
        return Model(sde, jnp.ones((1, 1)), Gaussian(FIRST, 0.0, True))

    nodes = join(np.r_[0, :30], times, np.r_[np.nan, ys[1:]][:, None, None])
    box = Box(np.array([-np.inf, 0]), np.full(2, np.inf), np.array([0.2, 0.6]))
    tasks, budget = (
        infer.Tasks(Likelihood(build, nodes), box, 1),
        Budget.of(build(box.start), nodes),
    )
    fit, found = infer.fit(tasks.run, budget, box, starts=1, profiled=[1], seed=1)
    errors = np.sqrt(np.diagonal(fit.covariance))
    assert np.all(abs(fit.values - [growth + sigma**2 / 2, sigma]) < 0.1 * errors)
    assert errors[1] == pytest.approx(sigma / np.sqrt(60), rel=0.1)
    assert found.estimate.value == pytest.approx(top, abs=0.1)
    for side in fit.sides[1]:
        ratio = sigma / side.end
        assert 30 * (ratio**2 / 2 - 0.5 - np.log(ratio)) == pytest.approx(1.92, abs=0.25)
