"""Resampling, alignment and the way back, on shapes whose answers are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.spatial import procrustes

from pipeline.errors import InputError
from pipeline.inputs.landmarks import prepare_pair

SQUARE = np.array([[0.0, 0.0], [2.0, 0.0], [2.0, 2.0], [0.0, 2.0]])


def shapes(dim, points=7):
    return np.random.default_rng(dim).normal(size=(2, points, dim)) * [[[3]], [[40]]] + 100


def rotation(dim, angle):
    skew = [[0, -1], [1, 0]] if dim == 2 else np.array([[0, -2, 2], [2, 0, -1], [-2, 1, 0]]) / 3
    return expm(angle * np.array(skew))


def test_nothing_asked_changes_nothing():
    start, end = shapes(2)
    pair = prepare_pair(start, end)
    assert_array_equal([pair.start, pair.end], [start, end])
    assert_allclose(pair.restore([start + 1], [0.3]), [start + 1], rtol=1e-15)
    assert pair.curves == (7,)


@pytest.mark.parametrize("dim", [2, 3])
def test_alignment_agrees_with_scipy(dim):
    start, noise = shapes(dim)
    end = 5 * (start + noise / 100) @ rotation(dim, 2.0).T - 7
    pair = prepare_pair(start, end, align=True)
    first, second, _ = procrustes(start, end)
    assert_allclose(pair.start, first * np.sqrt(7), atol=1e-12)
    assert_allclose(pair.end, second / np.linalg.norm(second) * np.sqrt(7), atol=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mirror_image_is_not_reflected(dim):
    start = shapes(dim)[0]
    pair = prepare_pair(start, start * [-1, 1, 1][:dim], align=True)
    assert np.linalg.det(pair.start.T @ pair.end) < 0


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("angle", [0.0, 1e-7, -2.0, np.pi - 1e-9])
def test_restore_interpolates_centre_log_scale_and_angle(dim, angle):
    shape = shapes(dim)[0]
    shape -= shape.mean(axis=0)
    pair = prepare_pair(shape + 1, 4 * shape @ rotation(dim, angle).T + 11, align=True)
    assert_allclose(pair.end, pair.start, atol=1e-12)
    middle = pair.restore([pair.start], [0.5])[0]
    assert_allclose(middle, 2 * shape @ rotation(dim, angle / 2).T + 6, atol=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_half_a_turn(dim):
    start = shapes(dim)[0]
    end = start * [-1, -1, 1][:dim]
    pair = prepare_pair(start, end, align=True)
    assert_allclose(pair.restore([pair.end], [1 - 1e-14])[0], end, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_ends_come_back_bit_for_bit(dtype):
    start, end = shapes(3)
    pair = prepare_pair(start, end, align=True)
    path = np.stack([pair.start, pair.start, pair.end])
    restored = pair.restore(np.stack([path, path + 0.5]).astype(dtype), [0, 0.5, 1])
    assert_array_equal(restored[0, [0, 2]], [start, end])
    assert np.linalg.norm(restored[1, 2] - end, axis=1).min() > 1  # A miss stays a miss.


def test_resampling_is_by_arc_length():
    loop = prepare_pair(SQUARE, SQUARE + 1, points=8, closed=True)
    assert loop.start.tolist() == [[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1]]
    uneven = np.array([[0, 0], [0.1, 0], [0.1, 0], [3, 0], [3, 3]])
    line = prepare_pair(uneven, uneven, points=4)
    assert_allclose(line.start, [[0, 0], [2, 0], [3, 1], [3, 3]])


def test_curves_share_a_total_and_keep_their_ends():
    start, end = shapes(2, points=10)
    pair = prepare_pair(start, end, points=25, curves=[3, 3, 4])
    assert pair.curves == (8, 7, 10)
    assert_array_equal(pair.end[[0, 7, 8, 14, 15, 24]], end[[0, 2, 3, 5, 6, 9]])
    assert prepare_pair(start, end, points=[2, 5, 3], curves=[3, 3, 4]).start.shape == (10, 2)


def test_fixed_landmarks_are_not_resampled():
    start, end = shapes(2)
    pair = prepare_pair(start, end, points=13, curves=[3, 4], closed=True, fixed=3)
    assert (pair.curves, pair.closed) == ((3, 10), (False, True))
    assert_array_equal(pair.start[:3], start[:3])


def test_the_frame_does_not_depend_on_the_resampling():
    coarse, fine = (prepare_pair(*shapes(2), align=True, points=n, closed=True) for n in (30, 90))
    assert_allclose([fine.start[::3], fine.end[::3]], [coarse.start, coarse.end], atol=1e-12)


def test_a_point_repeated_in_both_shapes_is_merged_and_put_back():
    start, end = shapes(2)[:, [0, 1, 2, 1, 3, 0]]
    pair = prepare_pair(start, end, align=True, curves=[3, 3])
    assert (len(pair.start), pair.curves, pair.working_curves) == (4, (3, 3), (3, 1))
    restored = pair.restore([pair.start, pair.start + 0.1, pair.end], [0, 0.4, 1])
    assert_array_equal(restored[[0, 2]], [start, end])
    assert_array_equal(restored[1, [3, 5]], restored[1, [1, 0]])


@pytest.mark.parametrize(
    ("start", "end", "options", "message"),
    [
        (SQUARE, SQUARE[:3], {}, "4 points in 2-D and the end 3"),
        (SQUARE, SQUARE.T, {}, "end must have shape"),
        (SQUARE, SQUARE * [[1], [np.nan], [1], [1]], {}, "end has no finite .* point 2"),
        (SQUARE * 0, SQUARE, {"align": True}, "all in one place"),
        (SQUARE, SQUARE, {"curves": [2, 3]}, "add up to the 4 points"),
        (SQUARE, SQUARE, {"closed": [True, False]}, "closed has 2 entries for 1 curves"),
        (SQUARE, SQUARE, {"points": [3, 3]}, "points has 2 counts for 1 curves"),
        (SQUARE, SQUARE, {"points": 2, "closed": True}, "needs at least 3"),
        (SQUARE, SQUARE, {"points": 10**9}, "between 1 and 100,000"),
        (SQUARE, SQUARE, {"points": [3, 5], "fixed": 2}, "run 1 is no curve"),
        (SQUARE, SQUARE, {"points": 8, "fixed": 4}, "no curve to resample"),
    ],
)
def test_refusals(start, end, options, message):
    with pytest.raises(InputError, match=message):
        prepare_pair(start, end, **options)
