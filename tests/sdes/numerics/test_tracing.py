import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sdes import SDE
from sdes.numerics.tracing import depends_on, is_affine, jumps
from sdes.twist.algebra import DenseAlgebra

A, X = np.arange(16.0).reshape(4, 4) + np.eye(4), np.ones(4)
AFFINE = {
    "roll": lambda x: jnp.roll(x, 1) - 2 * x,
    "diff": lambda x: jnp.diff(x, append=0.0),
    "pad": lambda x: jnp.pad(x, 1, mode="wrap")[:4] + jnp.pad(x, 1)[2:],
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * jnp.arange(3)),
    "solve": lambda x: jnp.linalg.solve(A, x),
    "scatter": lambda x: x.at[0].add(x[1]).at[np.array([1, 2])].set(1.0),
    "convolve": lambda x: jnp.convolve(x, np.ones(3), "same"),
    "gradient of a quadratic": jax.grad(lambda x: jnp.sum((A @ x) ** 2)),
    "mask": lambda x: jnp.where(np.arange(4) > 1, x - x.mean(), 2.0),
    "branch": lambda x: jax.lax.cond(True, lambda: x, lambda: -x / 2),
}
OTHER = {
    "sign": jnp.sign,
    "floor": jnp.floor,
    "relu": jax.nn.relu,
    "sort": jnp.sort,
    "product": lambda x: x * x[0],
    "quotient": lambda x: 1 / x,
    "step": lambda x: jnp.where(x > 0, 1.0, -1.0),
    "cast": lambda x: x.astype(int) * 1.0,
    "look-up": lambda x: jnp.arange(4.0)[x.astype(int)],
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x), x),
    "branch": lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: -x),
    "hidden from derivatives": lambda x: jax.lax.stop_gradient(x) * x,
}


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_map_is_proved_so(name):
    assert is_affine(AFFINE[name], X) and depends_on(AFFINE[name], X)


@pytest.mark.parametrize("name", OTHER)
def test_no_other_is(name):
    assert not is_affine(OTHER[name], X)


def test_a_linear_sde_with_a_domain_is_not_gaussian():
    free, bounded = (
        DenseAlgebra(SDE(4, lambda t, x: -x, lambda t, x: 1.0, domain=domain))
        for domain in (None, lambda x: x > 0)
    )
    assert free.is_exact(0.0, X) and not bounded.is_exact(0.0, X)


@pytest.mark.parametrize(
    ("function", "reaching"),
    [
        (lambda x, a: a * jnp.sign(x), [{0}]),
        (lambda x, a: jnp.where(x > a, 1.0, 2.0), [{0, 1}]),
        (lambda x, a: x.astype(int), [{0}]),
        (lambda x, a: (x > 0, jnp.abs(x) + jax.nn.softplus(a) + x.clip(0, a))[1], []),
    ],
)
def test_jumps_are_found_with_the_arguments_that_reach_them(function, reaching):
    assert jumps(function, 1.0, 2.0) == reaching
