import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from maths import bridges, problem
from scipy.stats import norm

from sdes.adjoint import cloud
from sdes.adjoint.guides import plain_guide
from sdes.adjoint.method import Batch, Trusted
from sdes.models.gbm import gbm
from sdes.models.ou import ou
from sdes.reference import exact, grid
from sdes.rivals.reversal import Backward, Forward, reverse

KEY = jax.random.key(0)

ALL = Trusted()
OPTIMISED = {"xla_backend_optimization_level": 1}  # Training computes more than it compiles.


def train(method, steps, n):
    task, optimiser = method.problem, method.optimiser(0.02, steps)

    def step(state, k):
        params, moments = state
        path_key, key = jax.random.split(jax.random.fold_in(KEY, k))
        paths = cloud.simulate_forward(task, n, path_key)[0].paths
        x, later = paths[:, :-1].reshape(-1, 1), paths[:, 1:].reshape(-1, 1)
        batch = Batch(jnp.tile(task.times[:-1], n), x, None, 1 / len(x), later, k)
        update, moments = optimiser.update(jax.grad(method.loss)(params, ALL, batch, key), moments)
        return (optax.apply_updates(params, update), moments), None

    params = method.init(KEY)
    run = jax.jit(lambda s: jax.lax.scan(step, s, jnp.arange(steps)), compiler_options=OPTIMISED)
    return run((params, optimiser.init(params)))[0][0]


def test_both_networks_learn_the_scores_of_ou():
    task = problem(ou(rate=1.5), 1, 0.5, steps=40)
    forward, backward = Forward(task, 16, 2, True, 128, 300), Backward(task, 16, 2)
    params, t, x = train(forward, 600, 128), jnp.asarray(0.5), jnp.linspace(0, 1, 5)[:, None]
    decay, variance = np.exp(-0.75), -np.expm1(-1.5) / 3
    cases = [
        (backward, {"backward": params["backward"]}, (decay - x) / variance),
        (forward, params, decay * (0.5 - decay * x) / variance),
    ]
    for method, own, true in cases:
        score = jax.jit(jax.vmap(method.score, (None, None, None, 0, None)))
        untrained, trained = (score(own, Trusted(trust=on), t, x, task.point) for on in (0.0, 1.0))
        assert np.abs(trained - true).max() < min(0.25, np.abs(untrained - true).max() / 2)


def test_reversed_bridges_are_weighed_against_the_forward_euler_chain():
    task, keep = problem(ou(rate=2.0), 1, 0.5, steps=20), 0.9
    method = Backward(task, 4, 1)
    draw = jax.device_get(jax.jit(method.sample)(method.init(KEY), ALL, KEY, *task.ends(20000)))
    sd = np.sqrt(0.05 * np.sum(keep ** (2 * np.arange(20))))
    value, error = draw.log_density
    assert abs(value - norm.logpdf(0.5, keep**20, sd)) < 3 * error < 0.03
    assert np.all(draw.paths[:, [0, -1], 0] == [1, 0.5])


def test_backward_scores_agree_by_closed_form_by_the_density_and_by_the_grid():
    """With state-dependent noise, where the reversed drift has the term div Σ."""
    task = problem(gbm(1, 0.1, 0.5), 1.0, 2.0)
    score = exact.backward(task.sde, reverse(task).sde, exact.gbm(1.0, 1, 0.1, 0.5))
    visited = bridges(task, plain_guide(task), 500).paths
    truth = grid.solve(task, task.end.law, visited, backward=True).truth(0, 50, task.start)
    u, x = task.times[10], truth.x[10]

    def log_density(x):
        return -((jnp.log(x[0]) - (0.1 - 0.125) * 0.8) ** 2) / (2 * 0.25 * 0.8) - jnp.log(x[0])

    true = jax.vmap(jax.grad(log_density))(x)
    np.testing.assert_allclose(jax.vmap(score, (None, 0, 0))(u, x, truth.y), true, atol=1e-4)
    np.testing.assert_allclose(truth.score[10], true, atol=0.02)
    assert np.log(x).mean() == pytest.approx(0.8 * np.log(2), abs=0.01)
