import jax
import jax.numpy as jnp
import numpy as np
import pytest
from maths import problem
from scipy.stats import multivariate_normal

from sdes import SDE
from sdes.adjoint.guides import plain_guide
from sdes.learn.routes import RouteSearch
from sdes.model.ends import End, Observed
from sdes.model.observations import Gaussian, Row
from sdes.models import ou
from sdes.smc.bridges import resampled, walk
from sdes.smc.draws import Draw
from sdes.twist.jitter import weighable
from sdes.twist.score import ScoreTwist
from sdes.twist.tabled import TabledTwist

SLOPE, NOISE = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.array([[0.0], [0.7]])
SPRING = SDE(2, lambda t, x: SLOPE @ x, lambda t, x: NOISE)


def routes_of(task, n):
    end, starts = task.end.law.draw(jax.random.key(0), 1)[0], np.tile(task.start, (n, 1))
    search = RouteSearch(lambda _: task.interval(task.times))
    return search(None, jax.random.key(0), starts, np.asarray(end)).routes


def kalman(task, matrix, value, sd):
    """The Euler chain's log likelihood, and its mean given the measurement at each time."""
    flow, means, covs = np.eye(2) + SLOPE * task.dt, [task.start], [np.zeros((2, 2))]
    for _ in range(task.steps):
        means.append(flow @ means[-1])
        covs.append(flow @ covs[-1] @ flow.T + NOISE @ NOISE.T * task.dt)
    seen = matrix @ covs[-1] @ matrix.T + np.diag(sd**2)
    pull = matrix.T @ np.linalg.solve(seen, value - matrix @ means[-1])
    later = [np.linalg.matrix_power(flow.T, k) @ pull for k in range(task.steps, -1, -1)]
    smoothed = [mean + cov @ p for mean, cov, p in zip(means, covs, later, strict=True)]
    return multivariate_normal.logpdf(value, matrix @ means[-1], seen), np.array(smoothed)


@pytest.mark.parametrize(
    ("matrix", "value", "sd"),
    [([[1.0, 0.5]], [1.2], [0.1]), ([[1.0, 0.0]], [0.9], [0.0]), (np.eye(2), [0.9, 0.1], [0, 0])],
)
def test_a_linear_model_with_degenerate_noise_agrees_with_the_kalman_smoother(matrix, value, sd):
    seen = [np.array(part, float) for part in (matrix, value, sd)]
    noise, row = Gaussian(seen[0], seen[2], not any(sd)), Row(seen[1][:, None], seen[1] < np.inf)
    task = problem(SPRING, [0.5, 0], End(Observed(noise, row, np.zeros((2, 1))), True), steps=20)
    draw = Draw(task.grid, *routes_of(weighable(task), 2000)[0][1:3])
    wanted, means = kalman(task, *seen)
    assert draw.ess > 0.99
    assert draw.log_density[0] == pytest.approx(wanted, abs=0.005)
    np.testing.assert_allclose(draw.paths.mean(axis=0), means, atol=0.04)
    if not any(sd):
        np.testing.assert_allclose(draw.paths[:, -1] @ seen[0].T - value, 0, atol=1e-6)


def test_an_end_that_no_noise_reaches_cannot_be_weighed():
    assert weighable(problem(SDE(2, lambda t, x: -x, lambda t, x: NOISE), 0, 1)) is None


def test_the_search_finds_both_ways_round_a_ring():
    task = problem(SDE(2, lambda t, x: 8 * x * (1 - x @ x), lambda t, x: 0.5), [-1, 0], [1, 0], 2.0)
    found = routes_of(task, 64)
    sides = [float(route.paths[..., 1].mean()) for route in found[:2]]
    assert min(sides) < -0.1 < 0.1 < max(sides)


def test_resampling_gives_an_honest_density_where_whole_weights_are_too_uneven():
    task, decay = problem(ou.ou(12), 0.0, 1.0, steps=40), 1 - 1 / 40

    def rough(t, x, y):
        return (y - x) / (1 - t) + 0.5

    def both(key):
        starts, ends, times = task.ends(2048)
        twist = ScoreTwist(task, rough, times, ends)
        return walk(twist, key, starts), resampled(twist, key, starts[0], 2048)

    variance = np.sum(decay ** (2 * np.arange(40))) / 40
    wanted, draw = multivariate_normal.logpdf(np.ones(12), cov=variance).sum(), jax.jit(both)
    pairs = [jax.device_get(draw(jax.random.key(seed))) for seed in range(6)]
    values, errors = np.transpose([smc.log_density for _, smc in pairs])
    assert np.all(errors < 0.5)
    assert np.sqrt(np.mean(((values - wanted) / errors) ** 2)) < 2
    assert all(jnp.all(smc.paths[:, -1] == 1) for _, smc in pairs)
    assert all(whole.log_density[1] == np.inf for whole, _ in pairs if whole.ess < 0.1)


def test_a_table_of_steps_keeps_the_weights_exact():
    sigma, decay = np.array([[1.0, 0.0], [0.6, 0.8]]), 1 - 1 / 20
    task = problem(SDE(2, lambda t, x: -x, lambda t, x: sigma), 0.0, [1.0, -0.3], steps=20)

    def both(key):
        starts, ends, times = task.ends(8192)
        twist = ScoreTwist(task, plain_guide(task), times, ends)
        quick = TabledTwist(twist, walk(twist, key, starts[:128]).paths)
        return [walk(each, key, starts) for each in (twist, quick)]

    slow, quick = jax.device_get(jax.jit(both)(jax.random.key(0)))
    cov = sigma @ sigma.T * np.sum(decay ** (2 * np.arange(20))) / 20
    value, error = quick.log_density
    assert abs(value - multivariate_normal.logpdf([1.0, -0.3], cov=cov)) < 4 * error
    assert quick.ess == pytest.approx(slow.ess, abs=0.01)
