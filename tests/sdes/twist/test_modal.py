"""The twists that form no d × d matrix, against the normal law and plain sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from sdes import SDE, Field
from sdes.model.dynamics import dynamics_of
from sdes.model.ends import Point
from sdes.model.interval import Interval
from sdes.model.message import Message
from sdes.smc.bridges import walk
from sdes.twist.diagonal import DiagonalTwist
from sdes.twist.lowrank import LowRankTwist

pytestmark = pytest.mark.usefixtures("float64")
TIMES = np.array([0, 0.1, 0.4, 0.5, 1])
START, END = np.random.default_rng(0).normal(size=(2, 6)) / 3


def drawn(make, sde, end, n=4, start=START):
    def draw():
        twist = make(Interval(sde, jnp.asarray(TIMES), 1.0, end, guarded=False))
        return walk(twist, jax.random.key(0), jnp.tile(start, (n, 1)))

    return jax.jit(draw)()


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_the_diagonal_twist_of_a_linear_field_is_its_bridge(boundary):
    turn = 2j if boundary == "periodic" else 0
    field = Field((6,), (3.0,), lambda k: turn * k[0] - k[0] ** 2 / 4 - 1, boundary=boundary)
    free = np.s_[boundary == "dirichlet" :]
    start, end = (x * (np.arange(6) >= free.start) for x in (START, END))
    slope, noise = jax.jit(lambda x: (jax.jacfwd(field.drift, 1)(0, x), field.noise(0, x).dense()))(
        start
    )
    flow = linalg.expm(slope := slope[free, free])
    stationary = linalg.solve_continuous_lyapunov(slope, -noise[free] @ noise[free].T)
    law = stats.multivariate_normal(flow @ start[free], stationary - flow @ stationary @ flow.T)
    draw = drawn(DiagonalTwist, field, Point(end), start=start)
    np.testing.assert_allclose(draw.log_weights, law.logpdf(end[free]), atol=1e-9)


def test_the_low_rank_twist_is_unbiased_where_drift_and_noise_are_not_linear():
    sde = SDE(6, lambda t, x: jnp.sin(jnp.roll(x, 1)) - x, lambda t, x: 0.6 + 0.2 * jnp.tanh(x))
    matrix, values, dynamics = (
        np.kron(np.eye(2), np.ones(3)),
        np.array([1.2, -0.5]),
        dynamics_of(sde),
    )

    @jax.jit
    @jax.vmap
    def plain(zs):
        def step(x, row):
            t, dt, z = row
            return dynamics.mean(t, dt, x) + dynamics.push(t, dt, x, z), None

        return matrix @ jax.lax.scan(step, START, (TIMES[:-1], np.diff(TIMES), zs))[0]

    seen = plain(np.random.default_rng(1).normal(size=(100_000, 4, 6)))
    right = np.log(stats.norm.pdf(np.asarray(seen), values, 0.3).prod(axis=1).mean())
    sensors, path = Message(matrix, values[:, None], np.full(2, 0.09)), np.tile(START, (2, 1))
    draw = drawn(
        lambda own: LowRankTwist(own, jax.tree.map(jnp.asarray, sensors), path, 0 * path),
        sde,
        None,
        4096,
    )
    assert draw.ess > 0.7 and draw.log_density[0] == pytest.approx(right, abs=0.04)
