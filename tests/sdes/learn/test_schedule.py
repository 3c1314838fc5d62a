import numpy as np

from sdes.learn import diagnostics
from sdes.learn.schedule import Schedule
from sdes.smc.draws import Draw
from sdes.smc.weights import WeightStats


def seen(level=0.0, sd=0.1, seed=0):
    return WeightStats.of(np.random.default_rng(seed).normal(level - sd**2 / 2, sd, 256))


def carried_out(schedule, level, sd=0.1):
    while not schedule.is_over:
        schedule.judge(seen(level(len(schedule.history)), sd, len(schedule.history)))
    return schedule


def test_a_worse_or_diverged_round_is_discarded_and_slows_the_next():
    schedule = Schedule(100, open_ended=False)
    assert all([schedule.judge(seen()), schedule.judge(seen(seed=1))])
    assert not schedule.judge(seen(sd=3))
    assert schedule.rate == 0.5
    assert schedule.judge(seen(seed=2))
    assert not schedule.judge(WeightStats.of(np.full(256, -np.inf)))


def test_good_bridges_end_an_open_schedule_early_but_not_a_counted_one():
    assert carried_out(Schedule(120, True), lambda r: 0).last < 30
    assert carried_out(Schedule(120, False), lambda r: 0).last == 120
    assert carried_out(Schedule(120, True), lambda r: 0, sd=1).last == 120


def test_a_high_ess_does_not_end_a_schedule_whose_density_still_rises():
    schedule = carried_out(Schedule(120, True), lambda r: r / 100)
    assert schedule.last == 120
    assert "still rose" in next(diagnostics.rising(schedule))
    assert not list(diagnostics.rising(carried_out(Schedule(120, False), lambda r: 0)))


def test_pooled_rounds_are_as_one_draw():
    parts = np.random.default_rng(0).normal([[0], [1]], 1, (2, 100))
    np.testing.assert_allclose(
        WeightStats.pooled([*map(WeightStats.of, parts)])[2:], WeightStats.of(parts.ravel())[2:]
    )


def test_only_a_higher_independent_estimate_raises_a_doubt():
    own, higher, lower = (Draw(None, None, np.full(100, level)) for level in (0.0, 0.5, -3.0))
    assert not list(diagnostics.disagreements(own, {"twist": lower}))
    assert "0.5 higher" in next(diagnostics.disagreements(own, {"adjoint": higher}))
