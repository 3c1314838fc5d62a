"""The fit's search, on log-likelihoods that are known in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest

from pipeline.report.estimates import entangled, twin, undetermined
from sdes.infer import fit as fitting
from sdes.infer.box import Box
from sdes.infer.estimate import Estimate
from sdes.infer.measure import Measured, Workers
from sdes.infer.program import Point, Resolution
from sdes.infer.tasks import FitOptions, Tasks

FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)


def tasks_for(function, bounds, start):
    """The function must take complex numbers, which give its derivatives to full precision."""

    def point(resolution, limit, x, keys, gradient):
        with np.errstate(all="ignore"):
            slope = np.array([function(x + h).imag / 1e-40 for h in 1e-40j * np.eye(len(x))])
            return Point(function(x), slope if gradient else slope * np.nan, True)

    box = Box(*np.array(bounds, float).T, np.array(start, float))
    return Tasks(SimpleNamespace(point=point), box, 0), box, FitOptions(Resolution(4, 2))


@pytest.fixture
def searched(monkeypatch):
    """The whole fit, as that of particles or of an exact likelihood."""
    monkeypatch.setattr(
        fitting, "measure", lambda _, budget, own, *a, **k: Measured(own, [], Estimate(*[0.0] * 6))
    )

    def search(function, bounds, start, exact=False, smooth=True, profiled=True):
        tasks, box, _ = tasks_for(function, bounds, start)
        budget = SimpleNamespace(
            first=Resolution(4, 2, scheme="exact" if exact else "adapted"),
            is_gaussian=exact,
            is_smooth=smooth,
            observations=50,
            for_fit=lambda own, *_: own,
            repeats=lambda *_: 1,
            most_repeats=lambda *_: 1,
        )
        walked = range(len(start) * profiled)
        fit, _ = fitting.fit(Workers(tasks.run, None, None), budget, box, 1, walked, 0)
        plan = SimpleNamespace(parameters=SimpleNamespace(box=box))
        return fit, plan, undetermined(plan, fit)

    return search


def test_a_normal_likelihood_gives_its_mean_covariance_and_intervals(searched):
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


def test_a_maximum_beyond_a_bound_is_held_on_it(searched):
    fit, _, loose = searched(
        lambda x: -((x[0] + 1) ** 2) - (x[1] - x[0] - 2) ** 2 * 8, [POSITIVE, FREE], [1, 1]
    )
    assert fit.on_bound.tolist() == [True, False]
    assert fit.values == pytest.approx([0, 2], abs=0.02)
    assert fit.covariance[1, 1] == pytest.approx(1 / 16, rel=0.03)
    assert not loose


def test_parameters_that_enter_only_by_their_product_are_undetermined(searched):
    fit, plan, loose = searched(
        lambda x: -50 * np.log(x[0] * x[1] / 6) ** 2 - 50 * (x[2] - 1) ** 2,
        [POSITIVE, POSITIVE, FREE],
        [1, 1, 2],
    )
    assert set(loose) == {0, 1} and entangled(plan, fit) == [[0, 1]]


def test_a_mirrored_maximum_is_not_leapt_to_and_is_reported_when_a_start_finds_it(searched):
    def mirrored(x):
        logs = np.array([-50 * np.sum((x - top) ** 2) for top in ([3, 5], [5, 3])])
        return np.log(np.sum(np.exp(logs - logs.real.max()))) + logs.real.max()

    fit, _, _ = searched(mirrored, [FREE, FREE], [2.2, 6])
    assert fit.values == pytest.approx([3, 5], abs=0.01)
    tasks, box, options = tasks_for(mirrored, [FREE, FREE], [2.2, 6])
    fit = SimpleNamespace(**fit._asdict())
    plan = SimpleNamespace(parameters=SimpleNamespace(box=box, names=["a", "b"]))
    near, far = (tasks.maximise(options, box.free(np.array(x))) for x in ([3.2, 4.5], [4.5, 3.2]))
    fit.optima = [near, near, near]
    assert not twin(plan, fit)
    fit.optima = [near, far, near]
    assert twin(plan, fit) == pytest.approx({"a": 5, "b": 3}, abs=0.01)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("origin", "scale", "bound", "start"),
    [
        (0, 1, FREE, 1e-16),
        (1e7, 1, FREE, 1e7 + 2),
        (1e7, 1, POSITIVE, 1e7 + 2),
        (0, 3e5, FREE, 0),
        (0, 3e5, POSITIVE, 0),
        (0, 1e-6, FREE, 0),
    ],
)
def test_a_fit_is_the_same_in_any_units(searched, exact, origin, scale, bound, start):
    """Fifty normal values, whose mean is 5 and whose SD is 2."""

    def normal(x):
        mean, sd = (x[0] - origin) / scale, x[1] / scale
        return -50 * (np.log(sd) + (4 + (mean - 5) ** 2) / (2 * sd**2))

    fit, _, loose = searched(normal, [bound, POSITIVE], [start, scale], exact, profiled=False)
    errors = np.sqrt(np.diagonal(fit.covariance)) / scale
    assert (fit.values - [origin, 0]) / scale == pytest.approx([5, 2], abs=1e-4 if exact else 0.02)
    assert errors == pytest.approx([2 / 50**0.5, 0.2], rel=1e-3 if exact else 0.04)
    assert not loose


def test_a_ridge_is_found_with_no_profile_asked_for(searched):
    def ridge(x):
        return -50 * (x[0] + 70 * x[1] - 3) ** 2 - (x[2] - 1e-3) ** 2 / 2

    fit, plan, _ = searched(ridge, [FREE] * 3, [1, 0.01, 1e-3], exact=True, profiled=False)
    assert entangled(plan, fit) == [[0, 1]] and 2 not in fit.sides


def test_a_low_summit_is_found_from_the_level_stretch_beside_it(searched):
    def height(x):
        return 0.1 * np.exp(-((np.log(x[0] / 20)) ** 2)) - 4 / (1 + x[0] ** 2)

    grid = np.geomspace(0.01, 1e3, 200_001)
    fit, _, loose = searched(height, [POSITIVE], [1e5], exact=True)
    assert fit.values[0] == pytest.approx(grid[height([grid]).argmax()], rel=1e-3)
    inside = grid[height([grid]) > height(fit.values) - 1.92]
    assert fit.sides[0][0].end == pytest.approx(inside[0], rel=1e-3) and loose == {0: ["upper"]}


def test_differences_find_the_maximum_where_derivatives_miss_the_jumps(searched):
    def stairs(x):
        return -np.sum((np.round(x.real, 3) - [2.5, 1.5]) ** 2) / 0.08 + 0 * x[0]

    fit, _, _ = searched(stairs, [FREE, POSITIVE], [1, 1], smooth=False, profiled=False)
    assert fit.values == pytest.approx([2.5, 1.5], abs=0.02)
    assert np.diagonal(fit.covariance) == pytest.approx(0.04, rel=0.1)
