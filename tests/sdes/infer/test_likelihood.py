"""The filter and the sampler against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import pipeline
from sdes import SDE
from sdes.infer.box import Box
from sdes.infer.budget import Budget, mean_ess
from sdes.infer.estimate import smooth
from sdes.infer.likelihood import Likelihood
from sdes.infer.measure import Workers, measure
from sdes.infer.program import Resolution
from sdes.infer.tasks import Tasks
from sdes.model.graph import join
from sdes.model.model import Model
from sdes.model.observations import Gaussian
from sdes.models.double_well import double_well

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
    return Tasks(Likelihood(lambda _: model, nodes), Box(NONE, NONE, NONE), seed=1)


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
    seen = Gaussian(np.eye(2)[[0, 0]], np.array([0, 0.1]), (True, False))
    nodes = join(parents, times, values)
    model = Model(sde, jnp.asarray(START)[:, None], seen)
    budget = Budget.of(model, nodes, 32, 256, 16)
    found = measure(
        Workers(tasks_for(model, nodes).run, nodes, lambda _: model), budget, budget.first, NONE
    )
    assert abs(found.estimate.value - law.logpdf(y)) < 2 * found.estimate.error < 0.1

    path = jax.tree.map(lambda a: a[nodes.rows], smooth(found.replicates))
    wanted = mean + covariance[:, 2 * rows] @ np.linalg.solve(law.cov, y - law.mean)
    assert np.all(abs(path.mean[:, -1].ravel() - wanted) < 4 * path.error[:, -1].ravel() + 1e-6)
    assert path.error.max() < 0.05


@pytest.mark.study
def test_tables_and_rounds_even_the_weights_of_crossings_and_leave_the_likelihood_right():
    """The second interval is one on which undamped linearisation runs away."""
    ys, grid, dt = np.array([-1, -0.22, 1.06, -0.9]), np.linspace(-2.5, 2.5, 251), 2 / 64
    step = stats.norm.pdf(grid[None], (grid + 4 * grid * (1 - grid**2) * dt)[:, None], dt**0.5)
    places = np.rint((ys + 2.5) / 0.02).astype(int)
    exact = np.log(np.linalg.matrix_power(step * 0.02, 64)[places[:-1], places[1:]] / 0.02)

    model = Model(double_well(stiffness=4), -jnp.ones((1, 1)), Gaussian(np.eye(1), 0.0, True))
    nodes = join([0, 0, 1, 2], 2.0 * np.arange(4), np.r_[np.nan, ys[1:]][:, None, None])
    tasks, budget = tasks_for(model, nodes), Budget.of(model, nodes, 64, 256, 16)
    plain, tabled = (
        tasks.replicates(budget.first._replace(tabled=tabled), NONE, 0, 16, 2)
        for tabled in (False, True)
    )
    assert mean_ess(tabled).min() > 0.8
    finest = np.log(np.mean(np.exp([replicate.sums[0] for replicate in tabled]), axis=0))
    assert finest.sum() == pytest.approx(exact.sum(), abs=0.03)

    learned = pipeline.learn(
        model.sde,
        series={"data": (2.0 * np.arange(4), ys)},
        steps=64,
        likelihood={"particles": 256, "groups": 16},
        rounds={"count": 20, "steps": 12, "width": 16, "depth": 2},
    )
    assert -np.log(learned._found.ess).sum() < -np.log(mean_ess(plain)).sum() / 2
    finest = learned.metrics["log_likelihood"] + learned.metrics["log_likelihood_step_bias"]
    assert finest == pytest.approx(exact.sum(), abs=0.15)


def oscillator(s):
    sde = SDE(2, lambda t, x: SLOPE @ x, lambda t, x: s * NOISE)
    return Model(sde, jnp.asarray(START)[:, None], Gaussian(np.eye(2), 0.0, True))


def vanishing(s):
    sde = SDE(2, lambda t, x: 2 - x, lambda t, x: s * x[0] * np.array([[1, 0], [0.5, 1]]))
    return Model(sde, jnp.zeros((2, 1)), Gaussian(np.eye(2), 0.1))


@pytest.mark.parametrize("build", [oscillator, vanishing])
def test_the_gradient_is_the_values_where_noise_is_singular(build):
    nodes = join([0, 0], [0, 0.5], np.array([[np.nan] * 2, [0.8, 0.7]])[..., None])
    program, keys = Likelihood(lambda x: build(x[0]), nodes), [jax.random.key(0)]
    resolution = Resolution(8, 2 if build is oscillator else 2048)
    here, up, down = (
        program.point(resolution, 0, np.array([0.5 + step]), keys) for step in (0, 1e-5, -1e-5)
    )
    wanted = (up.value - down.value) / 2e-5
    assert here.gradient[0] == pytest.approx(wanted, rel=1e-5 if build is oscillator else 0.05)


def test_tables_stay_sound_over_many_steps_beside_the_edge_of_a_domain():
    """The noise is large, and the drift holds the state near 200 against it."""
    sde = SDE(1, lambda t, n: 12 * n * (1 - n / 200), lambda t, n: 1.2 * n, domain=lambda n: n > 0)
    model = Model(sde, jnp.full((1, 1), 150.0), Gaussian(np.eye(1), 14.0))
    nodes = join([0, 0, 1], np.arange(3.0), np.array([np.nan, 260, 130])[:, None, None])
    found = tasks_for(model, nodes).replicates(Resolution(128, 64, tabled=True), NONE, 0, 4, 2)
    assert mean_ess(found).min() > 0.8


def test_a_forecast_leaves_the_likelihood_alone_and_keeps_the_paths_that_die():
    """Feller's diffusion is a martingale, and two thirds of its paths reach 0 by the end."""
    sde = SDE(1, lambda t, x: 0 * x, lambda t, x: jnp.sqrt(abs(x)), domain=lambda x: x > 0)
    model, values = Model(sde, jnp.ones((1, 1)), Gaussian(np.eye(1), 0.0, True)), [np.nan, 0.8]
    nodes = join([0, 0, 1, 2], [0, 2, 4, 6], np.array([*values, np.nan, np.nan])[:, None, None])
    found = tasks_for(model, nodes).replicates(Resolution(128, 1024), NONE, 0, 8, 2)
    exact = stats.ncx2.pdf(2 * 1.0, 4, 2 * 0.8) * 2
    assert np.mean([np.exp(own.sums[0].sum()) for own in found]) == pytest.approx(exact, rel=0.05)
    assert smooth(found).mean[-1, -1].item() == pytest.approx(0.8, abs=0.08)
