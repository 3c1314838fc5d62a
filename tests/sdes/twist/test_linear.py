import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sdes import SDE
from sdes.twist.linear import linearise
from sdes.twist.message import Message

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

    @jax.jit
    def paths(anywhere):
        linear = linearise(sde, TIMES, anywhere)
        kicks = linear.filter(TIMES, end)
        return linear.bridges(TIMES, kicks, jnp.tile(START, (size + 1, 1)), units.swapaxes(0, 1))

    drawn = np.asarray(paths(np.random.default_rng(0).normal(size=(len(TIMES), 3, 2))))
    mean, *moved = drawn.swapaxes(0, 1).reshape(size + 1, -1)
    exact_mean, exact_covariance = conditioned(sigma, end)
    np.testing.assert_allclose(mean, exact_mean, atol=1e-9)
    np.testing.assert_allclose((moved - mean).T @ (moved - mean), exact_covariance, atol=1e-9)
