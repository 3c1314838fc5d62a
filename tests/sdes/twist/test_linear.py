import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from sdes import SDE
from sdes.model.ends import Observed
from sdes.model.interval import Interval
from sdes.model.message import Message
from sdes.model.observations import Gaussian, Row
from sdes.smc.bridges import walk
from sdes.twist.algebra import DenseAlgebra
from sdes.twist.backward import pull_back
from sdes.twist.linear import LinearTwist

SLOPE, SHIFT = np.array([[-0.5, 2.0], [-1.0, -0.3]]), np.array([0.3, -0.2])
TIMES, START = np.linspace(0, 1, 11) ** 1.5, np.array([0.4, -1.0])


def conditioned(sigma, end):
    """The mean and covariance of the whole Euler path given the end, from its dense normal law."""
    steps, noises = len(TIMES) - 1, sigma.shape[1]
    means, loads = [START], [np.zeros((2, steps * noises))]
    for k, dt in enumerate(np.diff(TIMES)):
        means.append(means[-1] + (SLOPE @ means[-1] + SHIFT) * dt)
        loads.append(loads[-1] + SLOPE @ loads[-1] * dt)
        loads[-1][:, k * noises : (k + 1) * noises] = sigma * dt**0.5
    seen, load = end.matrix @ loads[-1], np.concatenate(loads[:-1])
    gain = load @ seen.T @ np.linalg.inv(seen @ seen.T + np.diag(end.variance))
    mean = np.concatenate(means[:-1]) + gain @ (end.value - end.matrix @ means[-1])
    return mean, load @ load.T - gain @ seen @ load.T


@pytest.mark.parametrize(
    ("sigma", "matrix", "variance"),
    [
        (np.array([[1.0, 0.0], [0.5, 0.7]]), np.eye(2), np.zeros(2)),
        (np.array([[1.0, 0.0, 0.2], [0.5, 0.7, 0.0]]), np.array([[1.0, -2.0]]), np.zeros(1)),
        (np.array([[0.0], [0.6]]), np.array([[1.0, 0.0]]), np.array([0.01])),
    ],
    ids=["a point", "an exact contrast", "degenerate noise"],
)
def test_twisted_paths_of_a_linear_sde_have_the_conditional_law(float64, sigma, matrix, variance):
    sde = SDE(2, lambda t, x: SLOPE @ x + SHIFT, lambda t, x: sigma)
    end = Message(matrix, np.ones(len(matrix)), variance)
    size = (len(TIMES) - 2) * sigma.shape[1]
    units = np.vstack([np.zeros(size), np.eye(size)]).reshape(size + 1, len(TIMES) - 2, -1)

    seen = Gaussian(matrix, variance**0.5, tuple(variance == 0))
    law = Observed(seen, Row(end.value[:, None], np.ones(len(matrix), bool)), START[:, None])

    @jax.jit
    def paths(anywhere):
        auxiliary = DenseAlgebra(sde).linearise(TIMES, anywhere)
        last = law.approximated(auxiliary.path[-1]).message()
        messages = pull_back(DenseAlgebra(sde), TIMES, auxiliary, last)[1]
        twist = LinearTwist(Interval(sde, jnp.asarray(TIMES), 1.0, law), auxiliary, messages)
        normals, starts = units.swapaxes(0, 1), jnp.tile(START, (size + 1, 1))
        own = twist.auxiliary_bridges(START, normals)[..., 0].swapaxes(0, 1)
        return own, walk(twist, jax.random.key(0), starts, normals)

    own, draw = jax.device_get(paths(np.random.default_rng(0).normal(size=(len(TIMES), 3, 2, 1))))
    mean, *moved = own.reshape(size + 1, -1)
    exact_mean, exact_covariance = conditioned(sigma, end)
    np.testing.assert_allclose(mean, exact_mean, atol=1e-9)
    np.testing.assert_allclose((moved - mean).T @ (moved - mean), exact_covariance, atol=1e-9)
    np.testing.assert_allclose(draw.paths[:, :-1], own, atol=1e-9)
    np.testing.assert_allclose(draw.log_weights, draw.log_weights[0], atol=1e-9)


@pytest.mark.parametrize("variance", [[0.0, 0.0], [0.3, 0.0], [0.3, 2.0]])
def test_a_landing_has_the_law_and_the_weight_of_a_kalman_update(float64, variance):
    rng = np.random.default_rng(0)
    matrix, factor, mean, value = (rng.normal(size=s) for s in [(2, 4), (4, 5), (4, 1), (2, 1)])
    message = Message(matrix, value, np.array(variance))
    normals = np.vstack([np.zeros(5), np.eye(5)])[..., None]
    xs, logs = jax.jit(jax.vmap(lambda z: message.condition(mean, factor, z)))(normals)
    prior = factor @ factor.T
    seen = matrix @ prior @ matrix.T + np.diag(variance)
    gain, moves = prior @ matrix.T @ np.linalg.inv(seen), np.asarray(xs[1:] - xs[:1])[..., 0]
    np.testing.assert_allclose(xs[0], mean + gain @ (value - matrix @ mean), atol=1e-9)
    np.testing.assert_allclose(moves.T @ moves, prior - gain @ matrix @ prior, atol=1e-9)
    np.testing.assert_allclose(
        logs, multivariate_normal.logpdf((value - matrix @ mean)[:, 0], cov=seen)
    )
