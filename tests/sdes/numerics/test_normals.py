import jax
import numpy as np
import pytest

from sdes.numerics.normals import normal


@pytest.mark.parametrize("double", [False, True])
def test_they_are_those_of_jax(double):
    with jax.enable_x64(double):
        key = jax.random.fold_in(jax.random.key(3), 7)
        found = jax.jit(normal, static_argnums=1)(key, (37, 5))
        np.testing.assert_array_equal(found, jax.random.normal(key, (37, 5)))
