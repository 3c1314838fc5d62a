"""A rival that learns nothing: forward paths, kept when they end near the end point."""

from typing import Any, NamedTuple

import numpy as np

from pipeline.errors import InputError, RunError
from pipeline.plan import values
from pipeline.plan.method import Measured, Method
from pipeline.plan.schema import Job
from sdes.model.problem import Problem
from sdes.smc.draws import Draw

TRIED_VALUES = 2**30


class Keys(NamedTuple):
    tries: int
    window: float | list[float] | None = None  # Left to a trial run.


class Window(Method):
    has_score, inverts_noise = False, False

    def __init__(self, job: Job, problem: Problem) -> None:
        super().__init__(job, problem)
        self._tries, half = values.complete(Keys, job.sampler)
        self._half = (
            None if half is None else values.vector(half, problem.sde.dim, "sampler.window")
        )
        if self._half is not None and np.any(self._half <= 0):
            raise InputError("sampler.window: must be greater than 0.")

    @classmethod
    def defaults(cls, job: Job, problem: Problem) -> dict[str, Any]:
        tries = TRIED_VALUES // (job.steps * problem.sde.dim)
        return {"sampler.tries": max(min(tries, 4_000_000), 10_000)}

    def build(self) -> Any:
        from sdes.rivals import window

        return window.Window(self.problem, self.evaluate.samples, self._tries, self._half)

    def measure(self, frame: Any) -> Measured:
        """`log_density` is that of the end averaged over the window, on the job's own grid."""
        n, half = self.evaluate.samples, np.asarray(frame.half, float)
        (draw, share), seconds = self.timed(
            lambda key: self.scorer.search(frame, key, n, self.problem.times)
        )
        draw = self.checked(draw)
        metrics = {
            "acceptance": float(share),
            "ess": 1.0,
            "effective_per_second": n / seconds,
            "log_density": float(np.log(share) - np.log(2 * half).sum()),
            "log_density_se": float(np.sqrt((1 - share) / n)),
            "window": float(half.max()),
        }
        return Measured(metrics, [], draw)

    def checked(self, draw: Draw) -> Draw:
        if draw.lost:
            raise RunError(
                f"Only {len(draw.paths) - draw.lost:,} of the {len(draw.paths):,} paths that are "
                "needed ended in the window. Widen sampler.window, or raise sampler.tries."
            )
        return draw


METHOD = Window
