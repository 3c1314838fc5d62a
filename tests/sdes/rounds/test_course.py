import numpy as np

from sdes.bridges.sample import Draw
from sdes.rounds import doubts
from sdes.rounds.course import Course, Seen, pooled


def seen(level=0.0, sd=0.1, seed=0):
    return Seen.of(np.random.default_rng(seed).normal(level - sd**2 / 2, sd, 256))


def carried_out(course, level, sd=0.1):
    while not course.is_over:
        course.judge(seen(level(len(course.seen)), sd, len(course.seen)))
    return course


def test_a_worse_or_diverged_round_is_discarded_and_slows_the_next():
    course = Course(100, open_ended=False)
    assert all([course.judge(seen()), course.judge(seen(seed=1))])
    assert not course.judge(seen(sd=3))
    assert course.rate == 0.5
    assert course.judge(seen(seed=2))
    assert not course.judge(Seen.of(np.full(256, -np.inf)))


def test_good_bridges_end_an_open_course_early_but_not_a_counted_one():
    assert carried_out(Course(120, True), lambda r: 0).last < 30
    assert carried_out(Course(120, False), lambda r: 0).last == 120
    assert carried_out(Course(120, True), lambda r: 0, sd=1).last == 120


def test_a_high_ess_does_not_end_a_course_whose_density_still_rises():
    course = carried_out(Course(120, True), lambda r: r / 100)
    assert course.last == 120
    assert "still rose" in next(doubts.rising(course))
    assert not list(doubts.rising(carried_out(Course(120, False), lambda r: 0)))


def test_pooled_rounds_are_as_one_draw():
    parts = np.random.default_rng(0).normal([[0], [1]], 1, (2, 100))
    np.testing.assert_allclose(pooled([*map(Seen.of, parts)])[2:], Seen.of(parts.ravel())[2:])


def test_only_a_higher_independent_estimate_raises_a_doubt():
    own, higher, lower = (Draw(None, None, np.full(100, level)) for level in (0.0, 0.5, -3.0))
    assert not list(doubts.disagreements(own, {"twist": lower}))
    assert "0.5 higher" in next(doubts.disagreements(own, {"adjoint": higher}))
