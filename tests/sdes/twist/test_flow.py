import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp

from sdes.model.ends import End, Observed
from sdes.model.flow import Gridless, Kernel
from sdes.model.problem import Problem
from sdes.models.kunita import kunita
from sdes.numerics.compiling import once_jit
from sdes.numerics.triangular import invert
from sdes.smc.bridges import resampled
from sdes.twist import geodesic
from sdes.twist.flow import GeodesicTwist

SHAPES = np.array([[[0, 0], [0.3, 0], [0.1, 0.3]], [[0.1, 0.1], [0.55, 0.05], [0.05, 0.4]]])
WIDTH, AMPLITUDE, STEPS = 0.2, 0.15, 12


def twisted(sd):
    start = SHAPES[0].ravel()
    sde = kunita(SHAPES, 1.0, WIDTH, AMPLITUDE)
    problem = Problem(sde, 1.0, STEPS, start, End(Observed.whole(SHAPES[1], sd), weighted=True))
    straight = geodesic.Way(*jnp.zeros((2, STEPS + 1, geodesic.NODES, 3, 2)))
    return problem, GeodesicTwist(problem, straight, problem.times)


def test_a_step_has_the_density_that_its_weight_says_and_can_be_undone(float64):
    problem, twist = twisted(0.02)
    x, w = problem.start + 0.1, np.random.default_rng(0).normal(size=6)

    @once_jit
    def found():
        terms = twist.terms(9, x)
        new, log_weight = twist.step(9, x, terms, w)
        jacobian = jax.jacfwd(lambda w: twist.step(9, x, terms, w)[0])(w)
        euler = problem.sde.noise(0.0, x).root().log_density(new - x, problem.dt)
        return log_weight, euler, jacobian, twist.invert_step(9, x, terms, new), terms

    log_weight, euler, jacobian, undone, terms = jax.device_get(found())
    assert log_weight == pytest.approx(
        euler + np.linalg.slogdet(jacobian)[1] + 3 * np.log(2 * np.pi)
    )
    assert_allclose(undone, w, atol=1e-9)
    precision = sum(np.linalg.inv(root @ root.T) for root in (terms.root, terms.later))
    assert_allclose(jacobian @ jacobian.T, np.kron(np.linalg.inv(precision), np.eye(2)), atol=1e-12)


def test_weighted_bridges_agree_with_forward_paths():
    sd, random = 0.08, np.random.default_rng(0)
    x = np.tile(SHAPES[0], (40_000, 1, 1))
    for _ in range(STEPS):
        bell = np.exp(-np.sum((x[:, :, None] - x[:, None]) ** 2, axis=-1) / (4 * WIDTH**2))
        root = np.linalg.cholesky(bell + 0.003**2 * np.eye(3))
        x += AMPLITUDE / STEPS**0.5 * root @ random.normal(size=x.shape)
    logs = -np.sum((x - SHAPES[1]) ** 2, axis=(1, 2)) / (2 * sd**2) - 3 * np.log(2 * np.pi * sd**2)
    density, shares = logsumexp(logs) - np.log(len(x)), np.exp(logs - logsumexp(logs))
    error = np.linalg.norm(shares)
    problem, twist = twisted(sd)
    sampler = once_jit(lambda key: resampled(twist, key, jnp.asarray(problem.start), 768))
    draw = sampler(jax.random.key(0))
    assert draw.ess > 0.9 and abs(draw.log_density[0] - density) < 3 * error < 0.2
    ends = np.asarray(jax.nn.softmax(draw.log_weights)) @ np.asarray(draw.paths[:, -1])
    assert_allclose(ends, shares @ x.reshape(len(x), -1), atol=3.5 * sd * error)


def test_with_little_noise_the_way_is_the_geodesic_of_an_inexact_match(float64):
    small, steps = 1e-3, 40
    kernel, sd, (x, y) = Kernel((), 0.25, small * AMPLITUDE), small * 0.03, jnp.asarray(SHAPES)

    def action(momenta):
        def step(q, p):
            speed = Gridless(kernel, q).matrix() / small**2 @ p
            return q + speed / steps, jnp.sum(p * speed) / (2 * steps)

        end, costs = jax.lax.scan(step, x, momenta.reshape(steps, 3, 2))
        return costs.sum() + jnp.sum((end - y) ** 2) / (2 * 0.03**2)

    best = minimize(once_jit(jax.value_and_grad(action)), np.zeros(6 * steps), jac=True)
    first, way = Gridless(kernel, x).matrix() / steps, geodesic.Way(*jnp.zeros((2, 2, 3, 2)))
    improve = once_jit(lambda w: geodesic.aim(kernel, sd, x, y, first, 1 / steps, 1 - 1 / steps, w))
    for _ in range(6):
        way = (found := improve(way)).way
    assert_allclose(found.momentum.ravel() * small**2, best.x[:6], atol=0.01 * abs(best.x).max())
    assert found.level * small**2 == pytest.approx(-best.fun, rel=0.003)


def test_a_large_factor_is_inverted_by_halves(float64):
    lower = np.tril(np.random.default_rng(0).normal(size=(35, 35))) + 8 * np.eye(35)
    assert_allclose(once_jit(invert)(lower), np.linalg.inv(lower), atol=1e-12)
