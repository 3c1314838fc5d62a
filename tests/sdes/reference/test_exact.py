import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2

from sdes.models import benes, brownian, gbm, ou, radial_ou, seasonal
from sdes.reference import exact

pytestmark = pytest.mark.usefixtures("float64")
CASES = [
    (brownian.brownian, (2, 0.7)),
    (ou.ou, (2, 1.5, 0.3, 0.8)),
    (benes.benes, (3, True)),
    (gbm.gbm, (2, 0.2, 0.4)),
    (seasonal.seasonal, (1, 0.8, 0.6, 0.7)),
    (radial_ou.radial_ou, (4.0, 1.0)),
]


@pytest.mark.parametrize(("model", "arguments"), CASES)
def test_scores_solve_the_backward_equation_and_point_to_the_end(model, arguments):
    sde, score = model(*arguments), exact.SCORES[model.__name__](2.0, *arguments)
    x, y = np.random.default_rng(0).uniform(0.8, 2, (2, sde.dim))

    @jax.jit
    def residual(t, x):
        def generator(x):  # (f·∇p + ½ Σ:∇²p)/p, which is −∂ₜ log p
            s, slope = score(t, x, y), jnp.diagonal(jax.jacfwd(score, 1)(t, x, y))
            return sde.drift(t, x) @ s + sde.noise(t, x).variances() @ (slope + s**2) / 2

        return jax.jacfwd(score)(t, x, y) + jax.jacfwd(generator)(x)

    np.testing.assert_allclose(residual(0.9, x), 0, atol=1e-7)
    near = y - 1e-4
    pull = sde.noise(2.0, near).covariance(score(2 - 1e-8, near, y))
    np.testing.assert_allclose(pull, 1e4, rtol=2e-3)


@pytest.mark.parametrize("tau", [0.01, 0.3, 2.0])
def test_the_radial_score_is_that_of_a_noncentral_chi(tau):
    variance, x = (1 - np.exp(-2 * tau)) / 2, 2.2 + np.array([-1e-5, 1e-5])
    logs = ncx2.logpdf(2.5**2 / variance, 9, (x * np.exp(-tau)) ** 2 / variance)
    score = exact.radial_ou(2.0, 4.0, 1.0)(2.0 - tau, jnp.array([2.2]), jnp.array([2.5]))
    assert score[0] == pytest.approx((logs[1] - logs[0]) / 2e-5, rel=1e-4)
