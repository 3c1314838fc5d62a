from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sdes import SDE
from sdes.adjoint import process
from sdes.models.benes import benes
from sdes.models.brownian import brownian
from sdes.models.gbm import gbm
from sdes.models.ou import ou

pytestmark = pytest.mark.usefixtures("float64")
MIX = np.random.default_rng(0).normal(size=(4, 5))
NOISES = {
    "scalar": lambda t, x: 1 + t + jnp.sum(x**2) / 4,
    "diagonal": lambda t, x: 1 + t * jnp.sin(x) + x[::-1] ** 2,
    "matrix": lambda t, x: MIX * (1 + t) + jnp.outer(jnp.sin(x), jnp.cos(x @ MIX)),
}


def drift(t, x):
    return jnp.tanh(x[::-1] * x) - t * x


def as_matrix(diffusion, t, x):
    sigma = diffusion(t, x)
    return sigma if sigma.ndim == 2 else jnp.diag(sigma * jnp.ones(len(x)))


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("kind", NOISES)
def test_automatic_coefficients_equal_the_definition(kind, calculus):
    t, x = 0.3, np.random.default_rng(1).normal(size=4)
    sigma = partial(as_matrix, NOISES[kind], t)

    def f(x):
        correction = jnp.einsum("ikj,jk->i", jax.jacfwd(sigma)(x), sigma(x)) / 2
        return drift(t, x) + (calculus == "stratonovich") * correction

    @jax.jit
    def definition(x):
        def cov(x):
            return sigma(x) @ sigma(x).T

        alpha = jnp.einsum("ijj->i", jax.jacfwd(cov)(x)) - f(x)
        return alpha, jnp.einsum("ijij", jax.hessian(cov)(x)) / 2 - jnp.trace(jax.jacfwd(f)(x))

    sde = SDE(4, drift, NOISES[kind], calculus=calculus)
    for got, wanted in zip(
        jax.jit(partial(process.automatic, sde))(t, x), definition(x), strict=True
    ):
        np.testing.assert_allclose(got, wanted, rtol=1e-9)


@pytest.mark.parametrize(
    "sde",
    [brownian(2, 0.3), ou(5, 2.0, 0.5, 3.0), benes(2), benes(40, rotate=True), gbm(3, 0.2, 0.7)],
)
def test_closed_forms_equal_automatic_differentiation(sde):
    xs = np.random.default_rng(2).uniform(0.2, 2, (5, sde.dim))
    closed, automatic = (
        jax.jit(jax.vmap(partial(way, sde, 0.4)))(xs)
        for way in (process.coefficients, process.automatic)
    )
    np.testing.assert_allclose(closed[0], automatic[0], atol=1e-10)
    np.testing.assert_allclose(closed[1], automatic[1], atol=1e-10)


def test_diagonal_noise_is_never_made_dense():
    sde = SDE(640, lambda t, x: -(x**3), lambda t, x: 1 + x**2)
    program = str(jax.make_jaxpr(partial(process.automatic, sde))(0.0, np.ones(640)))
    assert "[640]" in program
    assert "640,640" not in program


def test_structure_is_read_from_the_model():
    at = 0.0, jnp.ones(2)
    assert ou(2).is_linear(*at)
    assert SDE(2, lambda t, x: jnp.sin(t) * x[::-1], lambda t, x: 1 + t).is_linear(*at)
    assert benes(2).is_additive(*at)
    assert not benes(2).is_linear(*at)
    assert not gbm(2).is_additive(*at)
