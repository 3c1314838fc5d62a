import jax
import jax.numpy as jnp
import numpy as np
import pytest
from maths import bridges, moments, problem
from scipy.stats import norm

from sdes import SDE
from sdes.adjoint.guides import plain_guide
from sdes.model.ends import Circle, End, Normal, Samples
from sdes.models.brownian import brownian
from sdes.models.ou import ou

UNEVEN = np.linspace(0, 1, 21) ** 0.5


def nothing(t, x, y):
    return jnp.zeros_like(x)


def test_the_brownian_bridge_is_exact_on_any_grid_with_correlated_noise():
    sigma = np.array([[1.0, 0.5, 0.0], [0.3, -1.0, 0.7]])
    task = problem(SDE(2, lambda t, x: 0 * x, lambda t, x: sigma), 0, 1)
    draw, cov = bridges(task, plain_guide(task), 8000, UNEVEN), sigma @ sigma.T
    exact = -np.sum(np.linalg.inv(cov)) / 2 - np.log(np.linalg.det(2 * np.pi * cov)) / 2
    np.testing.assert_allclose(draw.log_weights, exact, atol=1e-3)
    np.testing.assert_allclose(np.cov(draw.paths[:, 5].T), cov / 4, atol=0.02)
    assert np.all(draw.paths[:, -1] == 1)


@pytest.fixture(scope="module")
def rough():
    """OU bridges from a poor score, with the exact answers for their Euler chain."""
    task, keep = problem(ou(rate=2.0), 1, 1, steps=20), 0.9
    variances = 0.05 * np.cumsum(keep ** (2 * np.arange(20)))
    gain = variances[9] * keep**10 / variances[19]
    log_density = norm.logpdf(1, keep**20, variances[19] ** 0.5)
    return bridges(task, plain_guide(task), 20000), log_density, keep**10 + gain * (1 - keep**20)


def test_weights_are_exact_for_the_euler_chain_whatever_the_score(rough):
    draw, log_density, middle = rough
    value, error = draw.log_density
    assert abs(value - log_density) < 3 * error < 0.03
    assert draw.paths[:, 10].mean() - middle > 0.2
    assert moments(draw.paths[:, 10, 0], draw.log_weights)[0] == pytest.approx(middle, abs=0.02)


def test_resampling_and_the_chain_give_unweighted_bridges(rough):
    draw, _, middle = rough
    chain, acceptance = draw.chain(jax.random.key(1))
    assert 0.3 < acceptance < 0.9
    for plain in (chain, draw.resample(jax.random.key(1))):
        assert plain.paths[:, 10].mean() == pytest.approx(middle, abs=0.025)
        assert plain.ess == pytest.approx(1)


def test_a_gaussian_end_has_two_meanings():
    law = Normal(np.array([2.0]), np.array([0.7]))
    weighted = bridges(problem(brownian(), 0, End(law, weighted=True)), nothing, 40000)
    mean, variance = moments(weighted.paths[:, -1, 0], weighted.log_weights)
    assert (mean, variance) == pytest.approx((2 / 1.49, 0.49 / 1.49), abs=0.02)
    assert weighted.log_density[0] == pytest.approx(norm.logpdf(2, 0, 1.49**0.5), abs=0.03)
    task = problem(brownian(), 0, End(law))
    ends = bridges(task, plain_guide(task), 40000).paths[:, -1]
    assert (ends.mean(), ends.var()) == pytest.approx((2, 0.49), abs=0.02)


def test_weighted_samples_are_reached_in_proportion_to_their_density():
    end = End(Samples(np.array([[0.0], [1.0]])), weighted=True)
    draw = bridges(problem(brownian(), 0, end, steps=10), nothing, 40000)
    share = moments(draw.paths[:, -1, 0], draw.log_weights)[0]
    assert share == pytest.approx(1 / (1 + np.exp(0.5)), abs=0.015)


def test_a_weighted_circle_is_landed_on():
    end = End(Circle(np.zeros(2), 1.5), weighted=True)
    draw = bridges(problem(brownian(2), 0, end, steps=10), nothing, 8000)
    np.testing.assert_allclose(np.linalg.norm(draw.paths[:, -1], axis=1), 1.5, rtol=1e-5)
    assert draw.log_density[0] == pytest.approx(-1.125 - np.log(2 * np.pi), abs=0.04)


def test_paths_that_leave_the_domain_are_counted_and_never_nan():
    task = problem(SDE(1, lambda t, x: 0 * x, lambda t, x: 2 * jnp.sqrt(x)), 0.05, 0.05)
    draw = bridges(task, plain_guide(task), 500)
    assert 0 < draw.lost < 500
    assert np.all(np.isfinite(draw.paths))
    assert np.isfinite(draw.log_density[0])


@pytest.mark.parametrize("sigma", [np.array([0.0, 1.0]), np.ones((2, 1)), np.ones((2, 2))])
def test_degenerate_noise_is_recognised_and_has_no_weights(sigma):
    task = problem(SDE(2, lambda t, x: x[::-1], lambda t, x: sigma), 0, 1)
    assert task.is_degenerate
    assert not bridges(task, nothing, 10).log_weights.any()


def test_uneven_units_are_not_degenerate():
    sigma = np.array([[1e3, 1e3], [0, 1e-3]])
    assert not problem(SDE(2, lambda t, x: x, lambda t, x: sigma), 0, 1).is_degenerate
