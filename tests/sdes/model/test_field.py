"""A field's modes and steps, against quadrature, matrix exponentials and an ODE solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

from sdes import Field
from sdes.model.basis import Basis
from sdes.model.dynamics import dynamics_of

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_modes_are_orthonormal_and_the_transforms_are_their_sums(boundary):
    basis, one = Basis((4, 5), (2.0, 3.0), boundary), np.eye(20).reshape(20, 4, 5)
    live = basis.live.ravel()
    middles = np.stack(np.meshgrid(np.arange(0.05, 2, 0.1), np.arange(0.05, 3, 0.1)), -1)
    fine = basis.at(middles.reshape(-1, 2)).reshape(-1, 20)
    assert_allclose(fine.T @ fine / 100, np.diag(live), atol=1e-12)

    points = np.stack(np.meshgrid(*basis.points, indexing="ij"), -1).reshape(-1, 2)
    modes = basis.at(points).reshape(20, 20).T
    values, back = jax.jit(lambda c: (u := basis.synthesise(c), basis.analyse(u)))(one)
    assert_allclose(values.reshape(20, 20), modes, atol=1e-12)
    assert_allclose(back.reshape(20, 20), np.diag(live), atol=1e-12)
    assert basis.log_jacobian == pytest.approx(-np.linalg.slogdet(modes[live][:, live])[1])


def test_a_linear_step_of_any_length_is_the_transition_of_the_fields_own_sde():
    field = Field(
        (6,), (2.0,), lambda k: 3j * k[0] - k[0] ** 2 / 9 - 1, spectrum=lambda k: 2 + k[0] ** 2
    )
    dynamics, zero = dynamics_of(field), jnp.zeros(6)

    @jax.jit
    def matrices():
        flow = jax.jacfwd(lambda x: dynamics.state(dynamics.mean(0.0, 0.7, dynamics.modes(x))))(
            zero
        )
        factor = jax.jacfwd(lambda z: dynamics.state(dynamics.push(0.0, 0.7, zero, z)))(zero)
        return (
            flow,
            factor,
            jax.jacfwd(field.ito_drift, 1)(0.0, zero),
            field.noise(0.0, zero).dense(),
        )

    flow, factor, slope, noise = map(np.asarray, matrices())
    wave = np.sin(np.pi * np.arange(6) / 3 + np.array([[0], [0.7 * 3 * np.pi]]))
    assert_allclose(flow @ wave[0], wave[1] * np.exp(-0.7 * (np.pi**2 / 9 + 1)), atol=1e-12)
    assert_allclose(flow, linalg.expm(0.7 * slope), atol=1e-12)
    stationary = linalg.solve_continuous_lyapunov(slope, -noise @ noise.T)
    assert_allclose(factor @ factor.T, stationary - flow @ stationary @ flow.T, atol=1e-9)
    assert dynamics.is_exact and field.is_linear(0.0, zero)


def test_a_stiff_field_with_advection_takes_steps_of_fourth_order():
    def burgers(t, u):
        return jnp.cos(t) - u * (jnp.roll(u, -1) - jnp.roll(u, 1)) * 16 / np.pi

    field = Field((64,), (2 * np.pi,), lambda k: -0.3 * k[0] ** 2, burgers)
    dynamics, start = dynamics_of(field), np.sin(np.arange(64) * np.pi / 32)
    right = integrate.solve_ivp(jax.jit(field.ito_drift), (0, 1), start, rtol=1e-9, atol=1e-9).y[
        :, -1
    ]

    @jax.jit
    def solved(steps):
        def step(k, c):
            return dynamics.mean(k / steps, 1 / steps, c)

        return dynamics.state(jax.lax.fori_loop(0, steps, step, dynamics.modes(start)))

    coarse, fine = (np.abs(solved(steps) - right).max() for steps in (8, 16))
    assert 10 * fine < coarse < 1e-3 and not dynamics.is_pointwise


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"shape": (2, 2, 2, 2)}, "one to three"),
        ({"length": (1, 1)}, "for each axis"),
        ({"boundary": "open"}, "boundary must be"),
        ({"components": 0}, "components must be"),
    ],
)
def test_a_wrong_argument_is_named(keys, words):
    with pytest.raises(ValueError, match=words):
        Field(**{"shape": (8,), "length": (1.0,)} | keys)
