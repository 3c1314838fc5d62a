import jax
import numpy as np
import pytest

from sdes.numerics import resampling
from sdes.smc import weights


@pytest.mark.parametrize("seed", range(10))
def test_systematic_resampling_keeps_every_count_within_one(seed):
    random = np.random.default_rng(seed)
    logs = np.where(random.random(200) < 0.3, -np.inf, 1000 + 3 * random.normal(size=200))
    logs = logs.astype(np.float32)
    counts = np.bincount(resampling.resample(jax.random.key(seed), logs, 500), minlength=200)
    shares = np.exp(logs - logs.max())
    assert np.all(np.abs(counts - 500 * shares / shares.sum()) < 1.001)
    assert not counts[np.isinf(logs)].any()


def test_ess_runs_from_one_path_to_all():
    assert resampling.ess(np.full(10, 500.0)) == pytest.approx(1)
    assert resampling.ess(np.array([0, *[-np.inf] * 9])) == pytest.approx(0.1)
    assert resampling.ess(np.full(10, -np.inf)) == 0


def test_the_standard_error_matches_the_spread_of_estimates():
    logs = 0.7 * np.random.default_rng(0).normal(size=(400, 500))
    values, errors = jax.device_get(jax.vmap(weights.log_mean)(logs))
    assert np.mean(values) == pytest.approx(0.7**2 / 2, abs=0.01)
    assert np.mean(errors) == pytest.approx(np.std(values), rel=0.15)
