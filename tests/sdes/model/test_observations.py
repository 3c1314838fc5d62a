import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from sdes.model.observations import Density, Poisson, Row


def test_a_counts_density_keeps_its_precision_in_float32():
    counts = np.float32([0, 0, 1, 3, 29, 31, 1e3, 1e5, 1e7])
    rates = np.float32([0.01, 4, 0.2, 9, 25, 80, 1040, 99_700, 10_004_000])

    def density(count, rate):
        return Poisson(np.eye(1)).log_density(Row(count, np.ones(1, bool)), rate)

    ours = jax.jit(jax.vmap(density))(counts[:, None, None], rates[:, None, None])
    wanted = stats.poisson.logpmf(counts.astype(float), rates.astype(float))
    np.testing.assert_allclose(ours, wanted, atol=2e-3)


@pytest.mark.parametrize("count", [0, 2, 12])
def test_the_deviance_of_a_count_is_the_same_under_the_users_own_density(count):
    own = Density(np.eye(1), lambda y, x: jax.scipy.stats.poisson.logpmf(y, x[0]))
    y, x = Row(np.full((1, 1), 1.0 * count), np.ones(1, bool)), jnp.full((1, 1), 1.5)
    wanted = 2 * (stats.poisson.logpmf(1, 1.5) - stats.poisson.logpmf(count, 1.5))
    assert jax.jit(own.deviance)(y, x, np.ones((1, 1, 1))) == pytest.approx(wanted, rel=1e-4)
