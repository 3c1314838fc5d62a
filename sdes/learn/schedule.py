"""How many rounds there are, how fast each learns, and which are discarded."""

import numpy as np

from sdes.smc.weights import WeightStats

ENOUGH = 0.9  # The ess after which an open-ended schedule only cools down.
WINDOW = 6  # Rounds whose bridges are pooled to judge that.
LEVEL = 0.01  # A rise of the log density between two windows that counts as none.
COOLEST = 0.03  # The last round's share of the learning rate.
# A round is discarded if its merit falls by this much, and by this many SDs of the log weights.
FALL, FALL_SDS = 0.15, 0.7


class Schedule:
    """A pure function of what the rounds have seen, so it can be replayed from a checkpoint.

    The rate is level for the first half and then falls. The bridges of round 0 are the start's,
    and those of round r judge the r-th regression.
    """

    def __init__(self, rounds: int, open_ended: bool) -> None:
        self.last = rounds
        self._cool = rounds // 2
        self._open_ended = open_ended
        self.history: list[WeightStats] = []
        self.kept: list[WeightStats] = []
        self._pace = 1.0
        self._went_back = True

    @property
    def is_over(self) -> bool:
        return len(self.history) > self.last

    @property
    def rate(self) -> float:
        """The next regression's share of the learning rate."""
        return self._pace * float(
            np.interp(len(self.history), [self._cool, self.last], [1, COOLEST])
        )

    def judge(self, stats: WeightStats) -> bool:
        """Whether to keep the parameters. If not, the next round goes back to those before."""
        self.history.append(stats)
        kept = self._went_back
        if not kept:
            before = WeightStats(*np.mean(self.kept[-3:], axis=0))
            kept = stats.merit > before.merit - FALL - FALL_SDS * before.spread
        self._went_back = not kept
        self._pace = min(self._pace * (1.1 if kept else 0.5), 1)
        self.kept += [stats] * bool(kept)
        if self._open_ended and len(self.history) < self._cool and self._is_done():
            self._cool = len(self.history)
            self.last = min(self._cool + max(self._cool, 2 * WINDOW), self.last)
        return bool(kept)

    def rise(self, rounds: int) -> tuple[float, float]:
        """How much the log density rose from one window of rounds to the last, and its error."""
        late, early = (
            WeightStats.pooled(self.kept[-rounds:]),
            WeightStats.pooled(self.kept[-2 * rounds : -rounds]),
        )
        errors = [(1 / part.ess - 1) / part.paths for part in (late, early)]
        return late.log_density - early.log_density, float(np.sqrt(max(sum(errors), 0)))

    def _is_done(self) -> bool:
        """A high ess is not enough: it can hide a route that is still being found."""
        if len(self.kept) < 2 * WINDOW or WeightStats.pooled(self.kept[-WINDOW:]).ess < ENOUGH:
            return False
        rise, error = self.rise(WINDOW)
        return rise < LEVEL + 2 * error
