import jax
import numpy as np
import pytest
from maths import bridges, moments, problem
from scipy.stats import multivariate_normal

from sdes import SDE
from sdes.adjoint.guides import plain_guide
from sdes.models import benes, cell, gbm, ou, radial_ou, seasonal
from sdes.reference import exact, grid, truth


def solved(task):
    return grid.solve(task, task.end.law, bridges(task, plain_guide(task), 500).paths)


def path_kl(task, score, reference):
    return float(jax.jit(lambda: truth.errors(task, score, reference))()[1].mean()) * task.horizon


@pytest.mark.parametrize(
    ("model", "arguments", "start", "end"),
    [
        (benes.benes, (1, False), 0.0, 6.0),
        (gbm.gbm, (1, 0.1, 0.5), 1.0, 2.0),
        (radial_ou.radial_ou, (4.0, 1.0), 1.5, 2.5),
        (seasonal.seasonal, (1, 1.0, 0.6, 1.0), 1.0, 1.0),
    ],
)
def test_the_grid_agrees_with_closed_forms(model, arguments, start, end):
    task = problem(model(*arguments), start, end)
    reference = solved(task).truth(0, 500, task.end.law.value)
    assert path_kl(task, exact.SCORES[model.__name__](1.0, *arguments), reference) < 1e-3


def test_correlated_noise_in_two_dimensions():
    sigma = np.array([[1.0, 0.0], [0.6, 0.8]])
    task = problem(SDE(2, lambda t, x: -x, lambda t, x: sigma), 0.5, [1.0, -0.3], steps=20)
    cov = sigma @ sigma.T * (1 - np.exp(-2)) / 2
    wanted = multivariate_normal.logpdf([1.0, -0.3], np.full(2, 0.5 / np.e), cov)
    assert solved(task).log_density == pytest.approx(wanted, abs=0.003)


def test_the_cell_model_has_its_known_answers():
    solution = solved(problem(cell.cell(), 0.1, [1.5, 0.2], horizon=2.0, steps=40))
    assert solution.log_density == pytest.approx(0.86, abs=0.01)
    with np.errstate(divide="ignore"):
        mean, variance = moments(solution.nodes, np.log(solution.marginals[20]))
    np.testing.assert_allclose(mean, [0.940, 0.361], atol=0.002)
    np.testing.assert_allclose(variance**0.5, [0.083, 0.061], rtol=0.04)


def test_the_measures_of_a_zero_score_are_the_published_ones():
    task, score = problem(ou.ou(8), 1, 1, steps=100), exact.ou(1.0, 8, 1.0, 0.0, 1.0)
    reference = truth.from_score(task, score, jax.random.key(0), 1000)
    at_start = truth.at_start(task, score, reference.y[:1])
    assert truth.errors(task, lambda t, x, y: 0 * x, at_start)[0].mean() == pytest.approx(
        0.592, 1e-3
    )
    assert path_kl(task, lambda t, x, y: 0 * x, reference) == pytest.approx(8 * 4.28 / 2, 0.02)


def test_a_grid_too_fine_to_hold_is_refused():
    task = problem(ou.ou(2, sigma=1e-4), 0, 1)
    with pytest.raises(grid.Unsolvable, match="too small"):
        solved(task)


def test_a_drift_that_is_the_gradient_of_numpy_constants_is_solved_after_it_was_used():
    rate = np.array([0.5])
    drift = jax.grad(lambda x: -(rate * x**2).sum())
    task = problem(SDE(1, lambda t, x: drift(x), lambda t, x: 1.0), 1.0, 0.0, steps=20)
    with jax.enable_x64(False):
        used = jax.make_jaxpr(drift)(np.ones(1, np.float32))
        found = solved(task).log_density
    wanted = multivariate_normal.logpdf(0, np.exp(-1), (1 - np.exp(-2)) / 2)
    assert used.consts and found == pytest.approx(wanted, abs=1e-3)
