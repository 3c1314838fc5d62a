"""A trained run, for use from Python."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pipeline import report
from pipeline.errors import InputError
from pipeline.record import Record
from pipeline.stages import advice, trials
from pipeline.stages.draws import Request
from pipeline.stages.learned import Learned
from sdes.model.ends import Box, Point
from sdes.numerics.arrays import Vector, as_key, is_traced
from sdes.smc.draws import LOW_ESS, Draw, islands
from sdes.smc.weights import log_mean

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DRAW_VALUES = 2**30
DENSITY_PATHS = 256


class Bridge:
    """A learned score, and bridges drawn with it. Results are NumPy arrays.

    Attributes:
        metrics: The measures, as in `metrics.json`. A run that was not evaluated has none.
        warnings: What the evaluation had to say about them.
    """

    def __init__(self, learned: Learned, record: Record) -> None:
        self._learned, self._plan, self._problem = learned, learned.plan, learned.problem
        self.metrics = record.metrics()
        self.warnings: list[str] = list(record.record()["warnings"])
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
        learned, starts, ends, grid = self._asked(start, _count(n), times, end, smc)
        draw = learned.draw(key, starts, ends, grid, smc=smc)
        with self._plan.settings():
            for message in [] if is_traced(draw) else advice.on_draw(learned, draw):
                warnings.warn(message, stacklevel=2)
        return draw

    def log_density(
        self,
        parameters: Mapping[str, Any] | None = None,
        key: Array | int = 0,
        n: int | None = None,
    ) -> Array:
        """An estimate of log p(0, start; T, y), for `jax.jit`, `jax.grad` and `jax.vmap`.

        It is that of the Euler chain on the job's grid. The bridges are proposed as for the job's
        own values, so its variance grows with the distance from those.

        Args:
            parameters: Values by job key: `start`, `end` or an argument such as `sde.rate`.
            key: A JAX key, or a seed. With the same one, the same noise is used.
            n: How many bridges. By default 256.
        """
        learned, n = self._learned, _count(DENSITY_PATHS if n is None else n)
        if self._problem.end.is_input or not learned.can_resample:
            raise InputError(
                "log_density: needs one end condition, and forward bridges with weights."
            )
        learned.check_precision(parameters, key)
        with self._plan.settings():
            problem = self._plan.varied(learned.scorer.problem, parameters or {})
            starts = jnp.broadcast_to(problem.start, (n, self.dim))
            draw = learned.traced(problem, as_key(key), starts, None, self._grid(problem.steps, n))
            if not is_traced(draw) and draw.ess < LOW_ESS:
                message = f"ess is low ({draw.ess:.3f}), so log_density may be far too low."
                warnings.warn(message, stacklevel=2)
            return log_mean(draw.log_weights)[0]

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
        moved = is_traced(starts) or np.any(starts != self._problem.start)
        if not self._learned.scorer.any_start and (grid[0] or moved):
            method = self._plan.job.method
            raise InputError(f"start: the method {method} serves only its job's start, at time 0.")
        ends = None if end is None else self._points(self._end(end), n, "end")
        if smc:
            self._check_smc(starts, ends)
        if is_traced(starts):
            return self._learned, starts, ends, grid
        with jax.core.eval_context():
            return trials.best_from(self._learned, starts, grid), starts, ends, grid

    def _check_smc(self, starts: Vector, ends: Vector | None) -> None:
        if not self._learned.can_resample:
            raise InputError("smc: needs bridges that run forward and have importance weights.")
        one_end = not self._problem.end.is_input or (ends is not None and np.all(ends == ends[0]))
        if not (one_end and (is_traced(starts) or np.all(starts == starts[0]))):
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
        points: Any = jnp.asarray(value) if is_traced(value) else np.asarray(value, float)
        if points.shape not in ((), (self.dim,), (n, self.dim)):
            raise InputError(
                f"{name}: must be a number, or have shape ({self.dim},) or ({n}, {self.dim}), "
                f"not {points.shape}."
            )
        if is_traced(points):
            if points.ndim == 2 and n > 1:
                raise InputError(
                    f"{name}: must be one point if it is traced. Use jax.vmap for more."
                )
            return jnp.broadcast_to(points, (n, self.dim))  # type: ignore[return-value]
        points = np.broadcast_to(points, (n, self.dim))
        with self._plan.settings(), jax.core.eval_context():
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


def _count(n: Any) -> int:
    if not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"n: must be a whole number of at least 1, not {n!r}.")
    return int(n)


def request(
    bridge: Bridge, seed: int, start: Any, n: int, steps: int | None, end: Any
) -> tuple[Learned, Request]:
    """The run's result, and the request for what `bridge.sample` would draw from it."""
    chosen, starts, ends, grid = bridge._asked(start, 1, steps, end)
    case = "" if chosen is bridge._learned else "_adjoint"
    return bridge._learned, Request(
        seed, n, starts[0], None if ends is None else ends[0], grid, case
    )
