"""How many rounds there are, how fast each learns, and which are discarded."""

from typing import NamedTuple

import numpy as np

from sdes.ends import Vector
from sdes.twist.routes import merit

ENOUGH = 0.9  # The ess after which an open-ended course only cools down.
WINDOW = 6  # Rounds whose bridges are pooled to judge that.
COOLEST = 0.03  # The last round's share of the learning rate.


class Seen(NamedTuple):
    """What one round's bridges showed of the parameters that drew them."""

    merit: float
    spread: float  # The log weights' SD, by their quartiles.
    ess: float
    log_density: float
    paths: float

    @classmethod
    def of(cls, log_weights: Vector) -> "Seen":
        kept = np.asarray(log_weights, float)[np.isfinite(log_weights)]
        if not len(kept):
            return cls(-np.inf, np.inf, 0, -np.inf, len(log_weights))
        weights, n = np.exp(kept - kept.max()), len(log_weights)
        spread = np.subtract(*np.quantile(kept, [0.75, 0.25])) / 1.35
        ess, level = weights.sum() ** 2 / (n * weights @ weights), np.log(weights.sum() / n)
        return cls(merit(log_weights), spread, ess, kept.max() + level, n)


class Course:
    """A pure function of what the rounds have seen, so it can be replayed from a checkpoint.

    The rate is level for the first half and then falls. The bridges of round 0 are the start's,
    and those of round r judge the r-th lesson.
    """

    def __init__(self, rounds: int, open_ended: bool) -> None:
        self.last, self._cool, self._open_ended = rounds, rounds // 2, open_ended
        self.seen: list[Seen] = []
        self.kept: list[Seen] = []
        self._pace, self._went_back = 1.0, True

    @property
    def is_over(self) -> bool:
        return len(self.seen) > self.last

    @property
    def rate(self) -> float:
        """The next lesson's share of the learning rate."""
        return self._pace * float(np.interp(len(self.seen), [self._cool, self.last], [1, COOLEST]))

    def judge(self, seen: Seen) -> bool:
        """Whether to keep the parameters. If not, the next round goes back to those before."""
        self.seen.append(seen)
        kept = self._went_back
        if not kept:
            before = Seen(*np.mean(self.kept[-3:], axis=0))
            kept = seen.merit > before.merit - 0.15 - before.spread * 0.7
        self._went_back, self._pace = not kept, min(self._pace * (1.1 if kept else 0.5), 1)
        self.kept += [seen] * bool(kept)
        if self._open_ended and len(self.seen) < self._cool and self._is_done():
            self._cool = len(self.seen)
            self.last = min(self._cool + max(self._cool, 12), self.last)
        return bool(kept)

    def rise(self, rounds: int) -> tuple[float, float]:
        """How much the log density rose from one window of rounds to the last, and its error."""
        late, early = pooled(self.kept[-rounds:]), pooled(self.kept[-2 * rounds : -rounds])
        errors = [(1 / part.ess - 1) / part.paths for part in (late, early)]
        return late.log_density - early.log_density, float(np.sqrt(max(sum(errors), 0)))

    def _is_done(self) -> bool:
        """A high ess is not enough: it can hide a route that is still being found."""
        if len(self.kept) < 2 * WINDOW or pooled(self.kept[-WINDOW:]).ess < ENOUGH:
            return False
        rise, error = self.rise(WINDOW)
        return rise < 0.01 + 2 * error


def pooled(rounds: list[Seen]) -> Seen:
    """Several rounds' bridges as one draw."""
    merits, spreads, ess, levels, paths = np.transpose(rounds)
    means = np.exp(levels - levels.max())
    share = means.mean() ** 2 / np.mean(means**2 / ess)
    level = levels.max() + np.log(means.mean())
    return Seen(merits.mean(), spreads.mean(), share, level, paths.sum())
