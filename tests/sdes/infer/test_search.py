"""The fit's search, on log-likelihoods that are known in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest

from pipeline.report.estimates import twin, undetermined
from sdes.infer.likelihood import Point, Resolution
from sdes.infer.search import Box
from sdes.infer.tasks import FitOptions, Tasks

FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)


def tasks_for(function, bounds, start):
    def point(resolution, limit, x, keys):
        slope = [(function(x + h) - function(x - h)) / 2e-7 for h in 1e-7 * np.eye(len(x))]
        return Point(function(x), np.array(slope), True)

    box = Box(*np.array(bounds, float).T, np.array(start, float))
    return Tasks(SimpleNamespace(point=point), box, 0), box, FitOptions(Resolution(4, 2))


def searched(function, bounds, start):
    tasks, box, options = tasks_for(function, bounds, start)
    top, spread = tasks.finish(options, tasks.maximise(options, box.origin))
    x, slope, _ = box.natural(top.at)
    sides = {i: [tasks.profile(options, top, i, way) for way in (-1, 1)] for i in range(len(x))}
    fit = SimpleNamespace(values=x, covariance=spread * np.outer(slope, slope), sides=sides)
    return fit, top, undetermined(SimpleNamespace(parameters=SimpleNamespace(box=box)), fit)


def test_a_normal_likelihood_gives_its_mean_covariance_and_intervals():
    mean, covariance = np.array([-3.0, 200]), np.array([[0.04, 1.6], [1.6, 100]])
    precision = np.linalg.inv(covariance)
    fit, _, loose = searched(
        lambda x: -(x - mean) @ precision @ (x - mean) / 2, [FREE, POSITIVE], [1, 50]
    )
    sds = np.sqrt(np.diagonal(covariance))
    assert np.all(abs(fit.values - mean) < 0.05 * sds)
    assert fit.covariance == pytest.approx(covariance, rel=0.03)
    for i, sides in fit.sides.items():
        offs = [(side.end - mean[i]) / sds[i] for side in sides]
        assert offs == pytest.approx([-1.96, 1.96], abs=0.1)
    assert not loose


def test_a_maximum_beyond_a_bound_is_held_on_it():
    fit, top, loose = searched(
        lambda x: -((x[0] + 1) ** 2) - (x[1] - x[0] - 2) ** 2 * 8, [POSITIVE, FREE], [1, 1]
    )
    assert top.moving.tolist() == [False, True]
    assert fit.values == pytest.approx([0, 2], abs=0.02)
    assert fit.covariance[1, 1] == pytest.approx(1 / 16, rel=0.03)
    assert not loose


def test_parameters_that_enter_only_by_their_product_are_undetermined():
    _, _, loose = searched(
        lambda x: -50 * np.log(x[0] * x[1] / 6) ** 2 - 50 * (x[2] - 1) ** 2,
        [POSITIVE, POSITIVE, FREE],
        [1, 1, 2],
    )
    assert set(loose) == {0, 1}


def test_a_mirrored_maximum_is_not_leapt_to_and_is_reported_when_a_start_finds_it():
    def mirrored(x):
        return np.logaddexp(*(-50 * np.sum((x - top) ** 2) for top in ([3, 5], [5, 3])))

    fit, _, _ = searched(mirrored, [FREE, FREE], [2.2, 6])
    assert fit.values == pytest.approx([3, 5], abs=0.01)
    tasks, box, options = tasks_for(mirrored, [FREE, FREE], [2.2, 6])
    plan = SimpleNamespace(parameters=SimpleNamespace(box=box, names=["a", "b"]))
    near, far = (tasks.maximise(options, box.free(np.array(x))) for x in ([3.2, 4.5], [4.5, 3.2]))
    fit.optima = [near, near, near]
    assert not twin(plan, fit)
    fit.optima = [near, far, near]
    assert twin(plan, fit) == pytest.approx({"a": 5, "b": 3}, abs=0.01)
