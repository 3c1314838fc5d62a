from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from maths import adjoint_cloud, moments, problem

from sdes import SDE
from sdes.adjoint import cloud, pilot
from sdes.adjoint.tilt import Tilt
from sdes.model.ends import Box, End
from sdes.models.benes import benes
from sdes.models.double_well import double_well
from sdes.models.gbm import gbm
from sdes.models.ou import ou
from sdes.models.radial_ou import radial_ou

X = np.linspace(-12, 30, 40001)


def benes_log_density(tau):
    return -((X - 1) ** 2) / (2 * tau) - np.log(np.cosh(X))


def assert_density(paths, row, log_density, tolerance=0.03):
    mean, variance = moments(paths.paths[:, row], paths.log_weights[:, row])
    wanted = moments(X, log_density)
    np.testing.assert_allclose(mean, wanted[0], atol=tolerance * np.sqrt(wanted[1]))
    np.testing.assert_allclose(variance, wanted[1], rtol=2 * tolerance)


def test_the_weighted_cloud_has_the_transition_density_and_the_unweighted_does_not():
    paths, _ = adjoint_cloud(problem(benes(), 1, 1), 40000)
    assert_density(paths, 0, benes_log_density(1.0), 0.015)
    assert_density(paths, 25, benes_log_density(0.5), 0.015)
    assert abs(paths.paths[:, 0].mean() - moments(X, benes_log_density(1.0))[0]) > 0.04


def test_resampling_keeps_the_density_and_is_counted():
    paths, health = adjoint_cloud(problem(benes(24), 1, 1, horizon=2.0), 16000)
    assert_density(paths, 0, benes_log_density(2.0), 0.1)
    assert health.ancestors[0] == pytest.approx(len(set(paths.origins[:, 0])) / 16000)
    assert health.ancestors[0] < 0.6 < health.ancestors[-1]
    assert health.ess.min() > 0.4
    np.testing.assert_allclose(np.exp(paths.log_weights).mean(axis=0), 1, rtol=1e-3)


def test_a_tilt_multiplies_the_density():
    task = problem(benes(), 1, 1)
    tilt = Tilt(np.linspace(-1, 2, 51)[:, None], np.linspace(2, 0.5, 51)[:, None])
    paths, _ = adjoint_cloud(task, 40000, tilt=tilt)
    assert_density(paths, 0, benes_log_density(1.0) - (X + 1) ** 2)


def test_noise_that_depends_on_the_state():
    paths, _ = adjoint_cloud(problem(gbm(1, 0.1, 0.3), 1, 2), 40000, substeps=2)
    logs = -((np.log(2 / np.maximum(X, 1e-9)) - 0.1 + 0.045) ** 2) / (2 * 0.09)
    assert_density(paths, 0, logs)


def test_the_scheme_is_of_second_order(float64):
    steps = np.array([4, 8, 16])
    quiet = [problem(ou(sigma=1e-9), 1, 1, steps=n) for n in steps]
    errors = [abs(adjoint_cloud(task, 16)[0].paths[0, 0, 0] - np.e) for task in quiet]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.15)


def test_each_point_knows_its_end_after_resampling():
    sde = SDE(2, lambda t, x: jnp.array([-3 * x[0] * x[1], 0]), lambda t, x: jnp.array([1, 1e-6]))
    paths, health = adjoint_cloud(problem(sde, 0, End(Box(-np.ones(2), np.ones(2)))), 1000)
    assert health.ancestors[0] < 0.9
    np.testing.assert_allclose(paths.paths[..., 1], paths.ends[paths.origins, 1], atol=1e-4)


@pytest.mark.parametrize(("sde", "end"), [(radial_ou(), 2.5), (double_well(), 1.0)])
def test_paths_that_blow_up_or_leave_are_dropped_and_counted(sde, end):
    paths, health = adjoint_cloud(problem(sde, 1, end), 2000)
    assert health.lost.sum() > 0.05
    assert np.all(np.isfinite(paths.paths))
    assert not np.isnan(paths.log_weights).any()
    assert sde.domain is None or paths.paths.min() > 0


def test_plain_paths_are_eulers_and_unweighted():
    simulate = partial(cloud.simulate_plain, problem(ou(), 1, 1, steps=4), 20000)
    paths, _ = jax.jit(simulate)(jax.random.key(0))
    assert paths.paths[:, 0].mean() == pytest.approx(1.25**4, abs=0.04)
    assert not np.any(paths.log_weights)


def planned(task):
    kernel = jax.jit(partial(cloud.simulate, task, 4096), static_argnums=0)
    return pilot.plan(task, kernel, jax.random.key(0))


def test_the_pilot_tilts_only_where_it_must():
    assert planned(problem(ou(), 1, 1, horizon=5.0)) == pilot.Plan(1, None)
    assert planned(problem(benes(), 1, 1)).tilt is None
    task = problem(double_well(), -1, 1, steps=100)
    plan = planned(task)
    assert plan.substeps > 1
    paths, _ = adjoint_cloud(task, 4096, *plan)
    assert np.exp(paths.log_weights[paths.paths[:, 0, 0] < -0.8, 0]).sum() / 4096 > 0.01
