"""What trees add: the derivatives of a flow's step, and several specimens at a node."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sdes.model import observations
from sdes.model.flow import likely_kernel
from sdes.model.graph import join
from sdes.model.interval import Interval
from sdes.model.message import Message
from sdes.models.kunita import kunita
from sdes.twist.matheron import MatheronTwist

pytestmark = pytest.mark.usefixtures("float64")
RING = np.stack([np.cos(turns := np.arange(12) * np.pi / 6), np.sin(turns)], axis=1)


def test_a_last_step_has_the_derivative_that_differences_give():
    rng, shape = np.random.default_rng(0), RING[:4]
    matrix, value = 5 * np.eye(4) + rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    xs, zs = shape + rng.normal(size=(2, 4, 2)) / 10, rng.normal(size=(2, 8, 2))

    @jax.jit
    @jax.value_and_grad
    def total(width):
        sde = kunita(np.stack([shape, shape]), 1.0, width, 0.3, grid=0)
        messages = Message((matrix + width)[None], value[None], jnp.ones((1, 4)))
        interval = Interval(sde, jnp.array([0.0, 0.2]), 0.2, None)
        twist = MatheronTwist(interval, np.stack([shape, shape]), messages)
        new, log_weights = twist.moves(0, xs.reshape(2, -1), zs.reshape(2, -1))
        return jnp.sum(log_weights) + jnp.sum(new**2)

    difference = float(total(0.50001)[0] - total(0.49999)[0]) / 2e-5
    assert float(total(0.5)[1]) == pytest.approx(difference, rel=1e-6)


def test_the_first_guess_at_a_kernel_is_near_the_truth():
    rng, gaps = np.random.default_rng(0), np.sum((RING[:, None] - RING[None]) ** 2, axis=2)
    moves = 0.04 * np.linalg.cholesky(np.exp(-gaps / 0.6**2)) @ rng.normal(size=(50, 12, 2))
    shapes = RING + moves + 0.005 * rng.normal(size=moves.shape)
    assert likely_kernel(shapes, 4.0, 0.005, None, None) == pytest.approx((0.3, 0.02), rel=0.15)


@pytest.mark.parametrize(
    "one",
    [
        observations.Gaussian(np.eye(2), np.array([0.5, 2])),
        observations.Poisson(np.eye(2), np.array([1.0, 3])),
        observations.Density(np.eye(2), lambda y, x: -((y - x) ** 4)),
    ],
)
def test_the_densities_of_specimens_add(one):
    rows, x = np.array([[1, 2], [np.nan, 5], [3, 0]])[..., None], np.array([[2.0], [1.0]])

    def density(law, values):
        node = jax.tree.map(lambda a: a[0], join([0], [0], values[None]))
        return float(
            jax.jit(lambda x: law.log_density(observations.Row(node.values, node.seen), x))(x)
        )

    together = density(one.repeated(3), rows.reshape(6, 1))
    assert together == pytest.approx(sum(density(one, row) for row in rows))
