"""What bridges and series gain from sharing one engine."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pipeline
from pipeline.record import prepare
from sdes import SDE

GRID = np.linspace(-4, 9, 1301)


def ou(rate=1.0, sigma=0.8):
    return SDE(1, lambda t, x: rate * (2 - x), lambda t, x: sigma)


def chain(start, rate=1.0, sigma=0.8, steps=10):
    """The mean and SD of the Euler chain after a unit of time."""
    keep = 1 - rate / steps
    variance = sigma**2 / steps * (1 - keep ** (2 * steps)) / (1 - keep**2)
    return 2 + (start - 2) * keep**steps, variance**0.5


def observed(value, **keys):
    end = {"observed": {"coordinates": [0], "value": value, **keys}}
    keys = {"start": 3.0, "steps": 10, "rounds": {"count": 0}, "evaluate": {"refine": 1}}
    return {"end": end, **keys}


@pytest.fixture(scope="module")
def counted():
    return pipeline.learn(ou, **observed(19, noise={"poisson": {"scale": 5}}))


def joint(start=3.0, count=19, rate=1.0, sigma=0.8):
    """The chance of each cell of the grid at the end, and of the count."""
    rates = 5 * GRID.clip(1e-9)
    chances = jnp.exp(count * np.log(rates) - rates - jax.scipy.special.gammaln(count + 1.0))
    return jax.scipy.stats.norm.pdf(GRID, *chain(start, rate, sigma)) * chances / 100


def test_a_bridge_to_a_count_has_the_density_and_the_end_of_a_sum_over_a_grid(counted):
    draw = counted.sample(0, n=4096)
    value, error = draw.log_density
    assert draw.ess > 0.9 and abs(value - np.log(joint().sum())) < 4 * error < 0.02
    mean = np.average(draw.paths[:, -1, 0], weights=np.exp(draw.log_weights))
    assert mean == pytest.approx(np.average(GRID, weights=joint()), abs=0.03)
    assert counted.metrics["log_density_grid"] == pytest.approx(value, abs=0.15)


def test_a_bridge_takes_a_users_noise_from_a_file_that_its_folder_keeps():
    Path("noise.py").write_text(
        "from jax.scipy import stats\n"
        "def robust(spread):\n    return lambda y, x: stats.t.logpdf(y, 4, x[0], spread)"
    )
    noise = {"factory": "noise.py:robust", "spread": 0.3}
    pipeline.learn(ou, out="run", **observed(3.5, noise=noise))
    Path("noise.py").unlink()
    value, error = pipeline.load("run", sde=ou).sample(0, n=4096).log_density
    cells = stats.norm.pdf(GRID, *chain(3.0)) * stats.t.pdf(3.5, 4, GRID, 0.3) / 100
    assert abs(value - np.log(cells.sum())) < 4 * error < 0.1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"value": 1.5, "noise": "poisson"}, "must be counts"),
        ({"value": 1, "noise": "poisson", "sd": 1}, "both sd and noise"),
        ({"value": 1, "noise": {"gaussian": {"sd": [1, 2]}}}, "has 2 numbers"),
    ],
)
def test_a_wrong_noise_at_a_bridges_end_is_named(keys, words):
    with pytest.raises(pipeline.InputError, match=words):
        prepare.plan({"sde": {"name": "ou"}} | observed(**keys))


def test_a_bridges_log_density_has_the_gradient_of_that_sum(counted):
    def exact(values):
        return jnp.log(joint(*(values[k] for k in ("start", "end", "sde.rate", "sde.sigma"))).sum())

    at = {"start": 2.8, "end": 18.0, "sde.rate": 1.1, "sde.sigma": 0.7}
    ours = jax.jit(jax.value_and_grad(lambda values: counted.log_density(values, n=4096)))(at)
    wanted = jax.jit(jax.value_and_grad(exact))(at)
    np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(wanted), atol=0.03)

    def drawn(start, key):
        return counted.sample(key, start, n=1024).log_density[0]

    starts, keys = jnp.array([2.0, 3.0]), jax.random.split(jax.random.key(0))
    wanted = jax.jit(jax.vmap(jax.grad(lambda start: jnp.log(joint(start).sum()))))(starts)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(drawn)))(starts, keys), wanted, atol=0.02)
    with pytest.raises(pipeline.InputError, match=r"Did you mean 'sde\.rate'"):
        counted.log_density({"sde.rat": 1.0})


def test_a_series_finds_both_ways_round_a_ring():
    def drift(x):
        return 4 * x * (1 - np.sum(x**2, axis=-1, keepdims=True))

    axis, dt = np.linspace(-1.8, 1.8, 49), 1 / 16
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    ends = np.array([[-0.975, 0.075], [0.975, 0.075]])

    def step(xs, ys):
        squares = np.sum((ys[None] - (xs + drift(xs) * dt)[:, None]) ** 2, axis=-1)
        return np.exp(-squares / (2 * 0.25 * dt)) / (2 * np.pi * 0.25 * dt)

    forth, back, middle = (
        step(ends[:1], nodes),
        step(nodes, ends[1:]),
        step(nodes, nodes) * 0.075**2,
    )
    for _ in range(15):
        forth, back = forth @ middle, middle @ back
    halfway = forth[0] * back[:, 0] * 0.075**2

    ring = SDE(2, lambda t, x: 4 * x * (1 - x @ x), lambda t, x: 0.5)
    rounds = {"count": 6, "paths": 64, "shard_paths": 64, "width": 16, "depth": 2}
    keys = {"steps": 32, "rounds": rounds, "likelihood": {"groups": 16}}
    with warnings.catch_warnings(action="ignore"):  # Of so coarse a grid, and so rare a crossing.
        found = pipeline.learn(ring, series={"data": ([0, 2], ends)}, **keys)
    finest = found.metrics["log_likelihood"] + found.metrics["log_likelihood_step_bias"]
    assert finest == pytest.approx(np.log(halfway.sum()), abs=0.1)
    below = np.average(nodes[:, 1] < -0.3, weights=halfway)
    assert np.mean(found._found.draws[:, 1, 3, 1] < -0.3) == pytest.approx(below, abs=0.06)
    assert 0.1 < below < 0.4
    assert float(found.log_likelihood()) == pytest.approx(found.metrics["log_likelihood"], abs=1)
