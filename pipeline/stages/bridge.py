"""A trained run, for use from Python."""

import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pipeline import report
from pipeline.errors import InputError
from pipeline.record import Record
from pipeline.stages import advice, trials
from pipeline.stages.draws import Request
from pipeline.stages.learned import Learned
from sdes.bridges.sample import Draw
from sdes.bridges.smc import islands
from sdes.ends import Box, Point, Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DRAW_VALUES = 2**30


class Bridge:
    """A learned score, and bridges drawn with it. Results are NumPy arrays.

    Attributes:
        metrics: The measures, as in `metrics.json`. A run that was not evaluated has none.
        warnings: What the evaluation had to say about them.
    """

    def __init__(self, learned: Learned, record: Record) -> None:
        self._learned, self._plan, self._problem = learned, learned.plan, learned.problem
        self.metrics, self.warnings = record.metrics(), list(record.record()["warnings"])
        self._inside = jax.jit(jax.vmap(self._problem.sde.contains))

    @property
    def dim(self) -> int:
        return self._problem.sde.dim

    def score(self, t: ArrayLike, x: ArrayLike, end: ArrayLike | None = None) -> Vector:
        """∇ₓ log p(t, x; T, y) for x of shape (..., d) and 0 ≤ t < T.

        `end` is y, which a run over many end points needs. `db_backward` gives its own score,
        ∇ₓ log p(0, start; t, x), for 0 < t ≤ T, and `guided` gives its guide.
        """
        problem, points, times = self._problem, np.asarray(x, float), np.asarray(t, float)
        if points.shape[-1:] != (self.dim,):
            raise InputError(f"x: must have shape (..., {self.dim}), not {points.shape}.")
        if not self._plan.method.has_score:
            raise InputError(f"The method {self._plan.job.method} has no score.")
        if self._learned.scorer.backward:
            if not np.all((times > 0) & (times <= problem.horizon)):
                raise InputError(f"t: must be above 0 and at most the horizon {problem.horizon:g}.")
        elif not np.all((times >= 0) & (times < problem.horizon)):
            raise InputError(f"t: must be at least 0 and below the horizon {problem.horizon:g}.")
        if end is not None:
            return self._learned.scores(times, points, self._end(end))
        if problem.end.is_input:
            raise InputError("end: this run learned many end points, so the score needs one.")
        law = problem.end.law
        learned, y = self._learned, law.value if isinstance(law, Point) else 0.0
        scores = learned.scores(times, points, y)
        if learned.adjoint is None:
            return scores
        # Rounds have seen only the bridges from the job's start. The adjoint has seen more.
        far = learned.scorer.offsets(learned.frame, times, points) > advice.MAX_OFFSET
        return np.where(far[..., None], learned.adjoint.scores(times, points, y), scores)

    def sample(
        self,
        key: Array | int,
        start: ArrayLike | None = None,
        n: int = 100,
        *,
        times: ArrayLike | None = None,
        end: ArrayLike | None = None,
        smc: bool = False,
    ) -> Draw:
        """n bridges with their importance weights. A doubtful draw gives a warning.

        Args:
            key: A JAX key, or a seed.
            start: A number, a point or n points. By default the job's.
            times: A number of equal steps, or any rising grid from a time of at least 0 up to
                the horizon. By default the job's.
            end: For a run over many end points, the one to end on, or n. By default they are drawn.
            smc: Resample along the path, for when whole paths' weights are too uneven.
        """
        if not isinstance(n, int | np.integer) or n < 1:
            raise InputError(f"n: must be a whole number of at least 1, not {n!r}.")
        learned, starts, ends, grid = self._asked(start, n, times, end, smc)
        draw = learned.draw(key, starts, ends, grid, smc=smc)
        with self._plan.settings():
            for message in advice.on_draw(learned, draw):
                warnings.warn(message, stacklevel=2)
        return draw

    def landmarks(self, draw: Draw) -> Vector:
        """A shape run's bridges in the coordinates of the user's file: (n, times, points, D)."""
        return self._plan.landmarks(draw)

    def plot(self, draw: Draw | None = None) -> "Figure":
        """A Matplotlib figure of the draw, or of new bridges from the job's start."""
        draw = self.sample(0, n=256) if draw is None else draw
        return report.named(self._plan.plots).overview(self._plan, draw)

    def _asked(
        self, start: ArrayLike | None, n: int, times: Any, end: ArrayLike | None, smc: bool = False
    ) -> tuple[Learned, Vector, Vector | None, Vector]:
        grid = self._grid(self._problem.steps if times is None else times, int(n))
        starts = self._points(self._problem.start if start is None else start, n, "start")
        if not self._learned.scorer.any_start and (
            grid[0] or np.any(starts != self._problem.start)
        ):
            method = self._plan.job.method
            raise InputError(f"start: the method {method} serves only its job's start, at time 0.")
        ends = None if end is None else self._points(self._end(end), n, "end")
        if smc:
            self._check_smc(starts, ends)
        return trials.best_from(self._learned, starts, grid), starts, ends, grid

    def _check_smc(self, starts: Vector, ends: Vector | None) -> None:
        if not self._learned.can_resample:
            raise InputError("smc: needs bridges that run forward and have importance weights.")
        one_end = not self._problem.end.is_input or (ends is not None and np.all(ends == ends[0]))
        if not (one_end and np.all(starts == starts[0])):
            raise InputError("smc: needs one start and one end for all the bridges.")
        if not islands(len(starts)):
            raise InputError("n: with smc, must be a multiple of 10 or 16, and at least 20.")

    def _grid(self, times: Any, n: int) -> Vector:
        horizon, equal = self._problem.horizon, isinstance(times, int | np.integer)
        count = max(int(times) + 1, 0) if equal else np.size(times)
        if n * count * self.dim > MAX_DRAW_VALUES:
            raise InputError("n: these paths pass the limit of 2³⁰ numbers. Draw them in parts.")
        grid = np.linspace(0, horizon, count) if equal else times
        grid = np.array(grid, self._plan.job.dtype, ndmin=1)
        rises = grid.ndim == 1 and len(grid) > 1 and grid[0] >= 0 and np.all(np.diff(grid) > 0)
        if not (rises and np.isclose(grid[-1], horizon, rtol=1e-6, atol=0) and grid[-2] < horizon):
            raise InputError(f"times: must rise from at least 0 to the horizon {horizon:g}.")
        grid[-1] = horizon
        return grid

    def _points(self, value: ArrayLike, n: int, name: str) -> Vector:
        points = np.asarray(value, float)
        if points.shape not in ((), (self.dim,), (n, self.dim)):
            raise InputError(
                f"{name}: must be a number, or have shape ({self.dim},) or ({n}, {self.dim}), "
                f"not {points.shape}."
            )
        points = np.broadcast_to(points, (n, self.dim))
        with self._plan.settings():
            if not np.asarray(self._inside(points)).all():
                raise InputError(f"{name}: is not finite, or lies outside the model's domain.")
        return points

    def _end(self, end: ArrayLike) -> Vector:
        law, point = self._problem.end.law, np.asarray(end, float)
        if not self._problem.end.is_input:
            raise InputError("end: this run has one end condition. Learn end.range to choose one.")
        if point.shape[-1:] not in ((), (self.dim,)):
            raise InputError(f"end: must have shape (..., {self.dim}), not {point.shape}.")
        if isinstance(law, Box):
            slack = (law.high - law.low) / 1000
            if np.any((point < law.low - slack) | (point > law.high + slack)):
                warnings.warn("The end lies outside the range that was learned.", stacklevel=3)
        return point


def request(
    bridge: Bridge, seed: int, start: Any, n: int, steps: int | None, end: Any
) -> tuple[Learned, Request]:
    """The run's result, and the request for what `bridge.sample` would draw from it."""
    chosen, starts, ends, grid = bridge._asked(start, 1, steps, end)
    case = "" if chosen is bridge._learned else "_adjoint"
    return bridge._learned, Request(
        seed, n, starts[0], None if ends is None else ends[0], grid, case
    )
