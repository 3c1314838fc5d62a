from functools import partial

import jax
import numpy as np
import pytest
from flax import nnx
from maths import bridges, problem
from scipy.stats import special_ortho_group

from sdes.adjoint import guides, pairs
from sdes.adjoint.guides import plain_guide
from sdes.adjoint.operator import Operator
from sdes.models.kunita import kunita

TRIANGLES = np.array([[[0, 0], [0.3, 0], [0.1, 0.3]], [[0.1, 0.1], [0.5, 0.05], [0.1, 0.35]]])


def stirred(build):
    """The network with random parameters, since it starts at zero."""
    random = np.random.default_rng(0)
    graph, state = nnx.split(nnx.eval_shape(lambda: build(nnx.Rngs(0))))
    state = jax.tree.map(lambda a: 0.2 * random.normal(size=a.shape).astype(a.dtype), state)
    return jax.jit(lambda *inputs: nnx.merge(graph, state)(*inputs))


def test_the_operator_gives_the_same_function_on_30_and_90_points():
    def curve(points):
        angle = 2 * np.pi * np.arange(points) / points
        return np.stack([np.cos(angle), np.sin(2 * angle) / 2], axis=1)

    operator = stirred(partial(Operator, 2, 2, 8, 2))
    coarse, fine = operator(0.5, curve(30)), operator(0.5, curve(90))
    assert np.abs(coarse - fine[::3]).max() < 0.02 * np.abs(fine).max()
    assert np.abs(operator(0.9, curve(30)) - coarse).max() > 0.05 * np.abs(fine).max()


def test_the_pair_network_turns_and_permutes_with_the_shape():
    random = np.random.default_rng(1)
    x, y, z = random.normal(size=(3, 10, 3))
    turn, order = special_ortho_group.rvs(3, random_state=0), random.permutation(10)
    network = stirred(partial(pairs.Pairs, 8, 2))
    plain = np.asarray(network(0.5, x, y, z, pairs.neighbours(y[None])))
    x, y, z = x[order] @ turn + 5, y[order] @ turn + 5, z[order] @ turn
    assert np.abs(plain).max() > 0.01
    moved = network(0.5, x, y, z, pairs.neighbours(y[None]))
    np.testing.assert_allclose(moved, plain[order] @ turn, atol=1e-4)


@pytest.mark.parametrize("guide", [guides.averaged, guides.geodesic])
def test_the_guides_even_out_the_plain_guides_weights(guide):
    sde = kunita(TRIANGLES, 1.0, width=0.25, amplitude=0.12)
    task = problem(sde, TRIANGLES[0].ravel(), TRIANGLES[1].ravel(), steps=100)

    def score(t, x, y):
        return guide(sde.kernel, 1 - t, sde.points(x), sde.points(y)).ravel()

    guided, plain = bridges(task, score, 1000), bridges(task, plain_guide(task), 1000)
    assert np.std(guided.log_weights) < np.std(plain.log_weights) / 2
    assert guided.log_density[0] == pytest.approx(plain.log_density[0], abs=0.1)
