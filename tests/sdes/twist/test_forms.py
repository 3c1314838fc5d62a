import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sdes.twist import forms

SITES = 7


def drawn(seed, size):
    rng = np.random.default_rng(seed)
    links = jnp.asarray(rng.uniform(size=(SITES, SITES)), jnp.float32)
    form = jnp.asarray(size * rng.normal(size=forms.count(SITES) * SITES), jnp.float32)
    return forms.Coupled(links), form, jnp.asarray(2 * rng.normal(size=SITES), jnp.float32)


@pytest.mark.parametrize("seed", range(3))
def test_the_determinant_is_that_of_automatic_differentiation(seed):
    coupled, form, z = drawn(seed, 0.5)
    sign, wanted = np.linalg.slogdet(jax.jacfwd(lambda z: coupled.apply(form, z)[0])(z))
    assert sign == 1
    assert coupled.apply(form, z)[1] == pytest.approx(wanted, abs=1e-4)


def test_the_terms_are_the_slopes_at_zero():
    coupled, form, z = drawn(0, 1.0)
    slope = jax.jvp(lambda form: coupled.apply(form, z)[0], (0 * form,), (form,))[1]
    wanted = np.sum(form.reshape(-1, SITES) * coupled.terms(z), axis=0)
    np.testing.assert_allclose(slope, wanted, atol=1e-4)


def test_a_small_form_is_undone():
    coupled, form, z = drawn(0, 0.03)
    np.testing.assert_allclose(coupled.undo(form, coupled.apply(form, z)[0]), z, atol=2e-3)
