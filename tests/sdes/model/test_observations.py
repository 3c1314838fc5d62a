import jax
import numpy as np
from scipy import stats

from sdes.model.observations import Poisson, Row


def test_a_counts_density_keeps_its_precision_in_float32():
    counts = np.float32([0, 0, 1, 3, 29, 31, 1e3, 1e5, 1e7])
    rates = np.float32([0.01, 4, 0.2, 9, 25, 80, 1040, 99_700, 10_004_000])

    def density(count, rate):
        return Poisson(np.eye(1)).log_density(Row(count, np.ones(1, bool)), rate)

    ours = jax.jit(jax.vmap(density))(counts[:, None, None], rates[:, None, None])
    wanted = stats.poisson.logpmf(counts.astype(float), rates.astype(float))
    np.testing.assert_allclose(ours, wanted, atol=2e-3)
