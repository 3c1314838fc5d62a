from functools import partial

import jax
import numpy as np
import pytest

from sdes import SDE
from sdes.adjoint import process
from sdes.models.kunita import kunita


def shapes(points, dim, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, (2, points, dim))


def dense(sde):
    """The same SDE with its noise written out from the definition, as one matrix."""
    kernel, dim = sde.kernel, sde.base.shape[1]
    nodes = np.stack(np.meshgrid(*kernel.axes), axis=-1).reshape(1, -1, dim)
    cell = np.prod([axis[1] - axis[0] for axis in kernel.axes])
    height = kernel.amplitude * (cell / (np.pi * kernel.width**2) ** (dim / 2)) ** 0.5

    def diffusion(t, x):
        squares = ((sde.points(x)[:, None] - nodes) ** 2).sum(axis=-1)
        shared = jax.numpy.kron(
            height * jax.numpy.exp(-squares / (2 * kernel.width**2)), np.eye(dim)
        )
        return jax.numpy.hstack([shared, kernel.nugget * np.eye(sde.dim)])

    return SDE(sde.dim, sde.drift, diffusion)


@pytest.mark.parametrize(("dim", "displacements"), [(2, False), (3, True)])
def test_closed_forms_equal_automatic_differentiation(dim, displacements, float64):
    pair = shapes(3, dim)
    sde = kunita(pair, 1.0, 0.3, 0.2, 0.1, 7, [-1.5, 1.5], displacements)
    x = (pair[1] - sde.base).ravel()
    wanted = jax.jit(partial(process.automatic, dense(sde)))(0.0, x)
    for got, true in zip(jax.jit(sde.adjoint)(0.0, x), wanted, strict=True):
        np.testing.assert_allclose(got, true, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("nugget", [0.0, 0.1])
@pytest.mark.parametrize(("points", "dim"), [(4, 2), (24, 2), (4, 3)])
def test_every_view_of_the_noise_has_the_same_covariance(points, dim, nugget, float64):
    pair = shapes(points, dim)
    sde = kunita(pair, 1.0, 0.2, 0.2, nugget, 8, [-1.0, 1.0])

    @jax.jit
    def views(x):
        noise, sigma = sde.noise(0.0, x), dense(sde).diffusion(0.0, x)
        own = jax.vmap(noise.apply)(np.eye(noise.size))
        root = jax.vmap(noise.root().apply)(np.eye(sde.dim))
        applied = jax.vmap(noise.covariance)(np.eye(sde.dim))
        return sigma @ sigma.T, noise.variances(), (own.T @ own, root.T @ root, applied)

    wanted, variances, matrices = views(pair[0].ravel())
    np.testing.assert_allclose(variances, np.diag(wanted), atol=1e-10)
    for matrix in matrices:
        np.testing.assert_allclose(matrix, wanted, atol=1e-10)


def test_defaults_come_from_the_shapes_in_any_units():
    pair = 1000 * shapes(9, 2)
    sde = kunita(pair, 4.0)
    radius = np.sqrt(np.mean(np.sum((pair - pair.mean(axis=1, keepdims=True)) ** 2, axis=-1)))
    assert sde.kernel.width * 2**0.5 == pytest.approx(radius / 10)
    variances = sde.noise(0.0, pair[0].ravel()).variances()
    np.testing.assert_allclose(4 * variances, np.mean((pair[1] - pair[0]) ** 2), rtol=1e-3)


@pytest.mark.parametrize("keys", [{"extent": [-0.3, 3.0]}, {"grid": 3}])
def test_a_grid_that_does_not_cover_the_shapes_is_refused(keys):
    with pytest.raises(ValueError, match="does not cover"):
        kunita(shapes(9, 2), 1.0, **keys)
