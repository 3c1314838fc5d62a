import jax
import numpy as np
import pytest

from sdes.numerics import resampling
from sdes.smc import weights
from sdes.smc.draws import Draw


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


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_k_is_the_shape_of_the_weights_tail(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=100_000)
    assert Draw(None, None, log_weights).pareto_k == pytest.approx(shape, abs=0.12)


def test_few_bridges_seldom_pass_for_a_high_ess_that_they_have_not():
    """Log-normal weights have an ess of exp(−variance): here 0.0035, and then 0.6."""
    normals = np.random.default_rng(0).normal(size=(200, 167))
    poor, good = ([Draw(None, None, sd * z) for z in normals] for sd in (2.38, 0.7))
    assert sum(draw.ess > 0.1 for draw in poor) > 20
    assert sum(np.isfinite(draw.log_density[1]) for draw in poor) <= 2
    assert all(draw.is_judged for draw in good)
