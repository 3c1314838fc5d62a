"""Sudden changes in time, the edge of a domain and Lamperti's coordinates, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from sdes import SDE
from sdes.model.crossing import at_edge, clearance, log_stays
from sdes.model.forcing import Forcing
from sdes.model.graph import join
from sdes.model.lamperti import Lamperti
from sdes.model.model import Model
from sdes.model.observations import Gaussian

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("dose", "jumps"),
    [
        (lambda t: jnp.where(t % 7 > 7 - 1e-5, 1e5, 0), [7 - 1e-5, 7]),
        (
            lambda t: jax.lax.fori_loop(0, 1, lambda i, s: s + 1e4 * (abs(t - 3 - i) < 5e-5), 0.0),
            [3 - 5e-5, 3 + 5e-5],
        ),
        (lambda t: jax.scipy.stats.norm.pdf(t, 3.3, 1e-4), []),
    ],
)
def test_a_dose_of_any_width_is_missed_by_a_grid_and_not_between_its_cuts(dose, jumps):
    forcing = Forcing(SDE(1, lambda t, x: dose(t) - x, lambda t, x: 0.5), np.ones(1), 0, 9, 9)
    assert forcing.missed(np.zeros(1), np.full(1, 9), 64).size == pytest.approx(1 / 1.5, rel=1e-3)
    edges = np.union1d([0, 9], cuts := forcing.cuts())
    assert forcing.missed(edges[:-1], edges[1:], 16).size < 0.01 and len(cuts) < 25
    assert not jumps or cuts == pytest.approx(jumps, abs=1e-12)


def test_a_cut_graph_keeps_its_nodes_and_their_times():
    times, values = np.array([0, 1, 2, 2.2, 1]), np.arange(5.0)[:, None, None]
    graph = join([0, 0, 1, 1, 0], times, values).cut(np.array([0.5, 1, 1.5, 1.7]))
    assert len(graph) == 11 and np.array_equal(graph.begin, graph.end[graph.parent])
    assert np.array_equal(graph.end[graph.rows], times) and graph.seen.sum() == 5
    assert np.array_equal(graph.source[1:], graph.target[graph.parent[1:]])


@pytest.mark.parametrize(
    ("domain", "distance", "edge"),
    [
        (lambda x: x > 0, 0.5, [1, 0]),
        (lambda x: ~jnp.any(x <= 0) & (x[0] < 1.25), 0.25, [1.25, 2]),
        (lambda x: (x[0] > 0) | (x[1] > 0), 1, [0, 2]),
    ],
)
def test_the_nearest_edge_is_measured_in_units_of_the_noise(domain, distance, edge):
    sde, x = (
        SDE(2, lambda t, x: x, lambda t, x: np.array([1, 4]), domain=domain),
        jnp.array([1.0, 2]),
    )
    got = jax.jit(lambda x: (clearance(sde, 0, x)(x), at_edge(sde, 0, x)))(x)
    np.testing.assert_allclose(np.hstack(got), [distance, *edge], atol=1e-5)


def test_four_weighted_steps_give_brownian_motions_chance_of_staying():
    sde = SDE(1, lambda t, x: 0 * x, lambda t, x: 2.0, domain=lambda x: x > 0)
    steps = np.random.default_rng(0).normal(size=(40_000, 4, 1))
    paths = 1 + np.pad(steps, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
    weights = np.exp(log_stays(sde, jnp.linspace(0, 1, 5), jnp.asarray(paths))) * (paths > 0).all(
        axis=(1, 2)
    )
    assert weights.mean() == pytest.approx(1 - 2 * stats.norm.sf(0.5), abs=0.007)


def test_lamperti_coordinates_make_the_noise_even_and_follow_itos_formula():
    """log x, 2√x and asinh x, each but for a factor and a shift."""

    def diffusion(t, x):
        return jnp.stack([1.5 * x[0], jnp.sqrt(x[1]), jnp.sqrt(1 + x[2] ** 2)])

    sde, xs = (
        SDE(3, lambda t, x: 1 - x, diffusion),
        np.array([[0.01, 0.5, -9], [1, 1, 1], [50, 4, 3]]),
    )
    chart = Lamperti.of(sde, np.zeros(1), xs, 1.0)

    @jax.jit
    @jax.vmap
    def seen(x):
        model = chart.transformed(Model(sde, x[:, None], Gaussian(np.eye(3))))
        u = model.start[:, 0]
        return chart.at(u), model.sde.noise(0, u).scale, model.sde.drift(0, u)

    back, scales, drifts = seen(xs)
    np.testing.assert_allclose(back, xs, rtol=1e-12)
    np.testing.assert_allclose(scales / scales[1:2], 1, rtol=1e-5)
    sds, slopes = (
        diffusion(0, xs.T).T,
        np.c_[[1.5] * 3, 0.5 / xs[:, 1] ** 0.5, xs[:, 2] / np.hypot(1, xs[:, 2])],
    )
    np.testing.assert_allclose(drifts / scales, (1 - xs) / sds - slopes / 2, atol=1e-4, rtol=1e-5)
